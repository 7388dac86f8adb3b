"""Radial and spiral trajectories, in cycles per mm, and the weights that even out their density."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array
from diffrecon.geometry import Grid, cartesian_positions, check_reach, checked_trajectory, from_middle
from diffrecon.operators import sample_areas

_GOLDEN = (math.sqrt(5) - 1) / 2  # of half a turn: Winkelmann et al., IEEE Trans. Med. Imaging 26, 68 (2007)
_GOLDEN_MEANS = (0.465571231876768, 0.682327803828019)  # its kin on a sphere: Chan et al., Magn. Reson. Med. 61, 354


def _counted(count: int) -> Tensor:
    return torch.arange(count, dtype=torch.float64, device="cpu")


def _per_mm(cycles_per_pixel: Tensor, grid: Grid) -> Tensor:
    """A plane of samples is repeated for each slice of a volume."""
    k = cycles_per_pixel / cycles_per_pixel.new_tensor(grid.spacing[::-1][: cycles_per_pixel.shape[-1]])
    if k.shape[-1] < grid.ndim:
        heights = cartesian_positions(grid)[0].view(-1, 1, 1) / (2 * math.pi)
        k = torch.stack(torch.broadcast_tensors(*k.unbind(-1), heights), -1)
    return k.float()


def radial_trajectory(
    grid: Grid, spokes: int, samples: int | None = None, *, golden: bool = False, stacked: bool = False
) -> Tensor:
    """``(spokes, samples, ndim)``: lines through the middle of k-space, out to what the grid resolves.

    Args:
        grid: 2D, or 3D for spokes all over a sphere.
        spokes: How many. In 2D a full scan has π / 2 for each pixel across.
        samples: Along each. By default two for each pixel across.
        golden: Step by the golden angle, so that any run of spokes is about even.
        stacked: In 3D, a stack of stars instead: ``(slices, spokes, samples, 3)``.

    Example:
        >>> dr.mri.radial_trajectory(dr.Grid((64, 64), 2.0), 100).abs().max()
        tensor(0.2500)
    """
    spoke = _counted(_checks.integer("spokes", spokes))
    samples = _checks.integer("samples", 2 * max(grid.shape) if samples is None else samples)
    if stacked and grid.ndim == 2:
        raise ValueError(f"stacked needs a 3D grid, got shape {grid.shape}")
    if grid.ndim == 2 or stacked:
        angle = math.pi * spoke * (_GOLDEN if golden else 1 / spokes)
        directions = torch.stack([angle.cos(), angle.sin()], 1)
    else:
        height = spoke * _GOLDEN_MEANS[0] % 1 if golden else (spoke + 0.5) / spokes
        angle, radius = 2 * math.pi * spoke * (_GOLDEN_MEANS[1] if golden else _GOLDEN), (1 - height**2).sqrt()
        directions = torch.stack([radius * angle.cos(), radius * angle.sin(), height], 1)
    return _per_mm(directions[:, None] * from_middle(samples)[:, None] / samples, grid)


def spiral_trajectory(grid: Grid, interleaves: int, samples: int | None = None, *, acceleration: float = 1.0) -> Tensor:
    """``(interleaves, samples, 2)``: Archimedean spirals from the middle outward; in 3D, a set for each slice.

    Their speed is even, except that they start slowly. It knows nothing of a scanner's limits on the gradients.

    Args:
        grid: 2D or 3D.
        interleaves: How many, each turned from the last.
        samples: Along each. By default two for each step of the grid's own k-space.
        acceleration: How many times further apart the windings are than the grid's inscribed circle needs.

    Example:
        >>> dr.mri.spiral_trajectory(dr.Grid((64, 64)), 8, 500).shape
        torch.Size([8, 500, 2])
    """
    across, arms = max(grid.shape[-2:]), _counted(_checks.integer("interleaves", interleaves))
    turns = across / (2 * interleaves * _checks.positive("acceleration", acceleration))
    length = across / 2 * math.hypot(1, math.pi * turns)  # of an arm, about, in steps of the grid's k-space
    samples = _checks.integer("samples", math.ceil(2 * length) if samples is None else samples, 2)
    time = _counted(samples) / samples
    start = 1 / (1 + math.pi * turns)  # the share of the time after which it winds more than it leaves the middle
    outward = time / (start + (1 - start) * time).sqrt()
    angle = 2 * math.pi * (turns * outward + arms[:, None] / interleaves)
    return _per_mm(outward[:, None] / 2 * torch.stack([angle.cos(), angle.sin()], -1), grid)


def density_weights(trajectory: Array, grid: Grid) -> Tensor:
    """The part of k-space that each sample stands for, where one of a full Cartesian scan has 1.

    So ``A.H(weights * y)`` is about the image, and ``CGLS`` converges sooner on ``weights.sqrt() * A``. The weights
    follow Pipe and Menon, Magn. Reson. Med. 41, 179 (1999), and stop growing where the samples are too far apart.

    Args:
        trajectory: ``(..., ndim)`` in cycles per mm, as for ``dr.MRI``.
        grid: The image's grid.

    Example:
        >>> grid = dr.Grid((32, 32))
        >>> dr.mri.density_weights(dr.mri.radial_trajectory(grid, 50), grid).shape
        torch.Size([50, 64])
    """
    k = checked_trajectory(trajectory, grid.ndim)
    check_reach(k, grid)
    return sample_areas(k, grid)
