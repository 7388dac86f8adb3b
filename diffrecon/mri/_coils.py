"""Coil sensitivities."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, last, match, root, safe_divide, square
from diffrecon.geometry import Grid, check_reach, checked_trajectory, corner_radius, from_middle
from diffrecon.operators import Nufft, centred_fft, phases, sample_areas

_USUAL = 32  # samples across, which hold all of a coil's smooth profile
_ECHO_WIDTH, _CLEARLY = 5, 1.3  # samples; and a ratio of the magnitudes' roots that noise does not reach over so many


def _kspace(y: Array, ndim: int) -> Tensor:
    y = as_tensor("y", y)
    if y.ndim <= _checks.integer("ndim", ndim, 2, 3) or not y.is_complex():
        raise ValueError(
            f"y must be complex k-space (..., coils, {'z, ' * (ndim == 3)}y, x), got {y.dtype} of shape "
            f"{tuple(y.shape)}"
        )
    _checks.finite("y", y)
    return y


def root_sum_of_squares(y: Array, ndim: int = 2) -> Tensor:
    """The magnitude image of zero-filled k-space, which needs no coil maps.

    Args:
        y: Cartesian k-space, ``(..., coils, *grid)``.
        ndim: The grid's number of axes: 2 or 3.

    Example:
        >>> dr.mri.root_sum_of_squares(dr.MRI(dr.Grid((1, 2)))(torch.tensor([[3.0, -4.0]]))).round()
        tensor([[3., 4.]])
    """
    return root(square(centred_fft(_kspace(y, ndim), last(ndim), inverse=True)).sum(-ndim - 1))


def _calibration(sampled: Tensor, limit: int, centre: Sequence[int]) -> list[int]:
    """The half-widths of the box that grows from the centre for as long as it is fully sampled."""
    halves, growing, taken = [0] * sampled.ndim, list(range(sampled.ndim)), sampled.numpy()
    while growing:
        for axis in list(growing):
            trial = [half + (k == axis) for k, half in enumerate(halves)]
            room = min(centre[axis], taken.shape[axis] - 1 - centre[axis], limit // 2)
            if trial[axis] <= room and taken[_box(centre, trial)].all():
                halves = trial
            else:
                growing.remove(axis)
    return halves


def _box(centre: Sequence[int], halves: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(middle - half, middle + half + 1) for middle, half in zip(centre, halves))


def _is_enough(halves: Sequence[int], shape: Sequence[int]) -> bool:
    return all(half >= min(2, (n - 1) // 2) for half, n in zip(halves, shape))


def _powers(y: Tensor, ndim: int) -> Tensor:
    """Over the coils, for each image, in a unit in which the squares stay within range."""
    return square(_about_one(y.detach())).sum(-ndim - 1).reshape(-1, *y.shape[-ndim:]).cpu()


def _about_one(y: Tensor) -> Tensor:
    return safe_divide(y, torch.view_as_real(y.detach().resolve_conj()).abs().max())


def echo_of(y: Tensor, ndim: int) -> list[int]:
    """The index at which Cartesian k-space peaks: its middle, unless a slope in the phase has clearly moved that."""
    # Over a few samples and by a low power, so that a spike does not pass for the echo.
    powers = _powers(y, ndim).sum(0)
    from scipy import ndimage

    level, taken = (ndimage.uniform_filter(v.numpy(), _ECHO_WIDTH, mode="wrap") for v in (powers**0.25, powers.sign()))
    level = level / taken.clip(0.5)  # the mean of what was sampled, where that is enough for one
    middle, peak = [n // 2 for n in level.shape], np.unravel_index(level.argmax(), level.shape)
    if not level.max() > _CLEARLY * level[tuple(middle)]:
        return middle
    around = [(k + np.arange(_ECHO_WIDTH) - _ECHO_WIDTH // 2) % n for k, n in zip(peak, level.shape)]
    near = powers.numpy()[np.ix_(*around)]
    strongest = zip(around, np.unravel_index(near.argmax(), near.shape), level.shape)
    return [int(indices[k]) if n > 2 * _ECHO_WIDTH else n // 2 for indices, k, n in strongest]


def _sampled_box(y: Tensor, ndim: int, limit: int) -> tuple[list[int], list[int]]:
    """The centre and the half-widths of the fully sampled samples around the echo."""
    scans, echo = (y != 0).any(-ndim - 1).reshape(-1, *y.shape[-ndim:]).cpu(), echo_of(y, ndim)
    return echo, _calibration(scans[scans.flatten(1).any(1)].all(0), limit, echo)


def has_middle(y: Tensor, ndim: int) -> bool:
    """Whether coil maps can come from this Cartesian k-space."""
    return _is_enough(_sampled_box(y, ndim, _USUAL)[1], y.shape[-ndim:])


def middle_of(y: Tensor, ndim: int) -> Tensor:
    """Its fully sampled part around the echo."""
    box: Any = (..., *_box(*_sampled_box(y, ndim, _USUAL)))
    return y[box]


def estimate_coil_maps(
    y: Array, ndim: int = 2, calibration: int = _USUAL, *, trajectory: Array | None = None, grid: Grid | None = None
) -> Tensor:
    """Coil maps ``(..., coils, *grid)`` from the fully sampled part of k-space around the echo.

    They are the coils' smooth images over their root sum of squares (McKenzie et al., Magn. Reson. Med. 47, 529, 2002),
    so they carry the object's smooth phase.

    Args:
        y: Complex data, as ``dr.MRI`` gives them.
        ndim: For Cartesian data, the grid's number of axes: 2 or 3.
        calibration: The most samples across the middle that are used.
        trajectory, grid: For data along a trajectory: that, as for ``dr.MRI``, and the grid of the maps.

    Example:
        >>> grid = dr.Grid((32, 32))
        >>> y = dr.MRI(grid, coil_maps=dr.mri.simulate_coil_maps(grid, 4))(dr.phantoms.dutta_2().rasterize(grid))
        >>> dr.mri.estimate_coil_maps(y).shape
        torch.Size([4, 32, 32])
    """
    if trajectory is not None or grid is not None:
        return _relative(*_gridded_middle(y, trajectory, grid, _checks.integer("calibration", calibration, 3)))
    y = _kspace(y, ndim)
    centre, halves = _sampled_box(y, ndim, _checks.integer("calibration", calibration, 3))
    if not _is_enough(halves, y.shape[-ndim:]):
        sizes = " × ".join(str(2 * half + 1) for half in halves)
        raise ValueError(
            f"y must have a fully sampled middle of at least 5 samples a side, got {sizes} around its echo at "
            f"{tuple(centre)}; pass your own coil_maps"
        )
    for axis, echo, half in zip(last(ndim), centre, halves):
        place = (from_middle(y.shape[axis]) + y.shape[axis] // 2 - echo) / (half + 1)
        y = y * ((math.pi / 2 * place).cos() * (place.abs() < 1)).to(y.real).view(-1, *(1,) * (-axis - 1))
    return _relative(centred_fft(y, last(ndim), inverse=True), ndim)


def _relative(images: Tensor, ndim: int) -> Tensor:
    images = _about_one(images)
    return safe_divide(images, root(square(images).sum(-ndim - 1, keepdim=True)), ndim + 1)


def _echo(y: Tensor, k: Tensor) -> Tensor:
    """Where the signal peaks. A slope in the field moves that away from the middle of k-space."""
    power = square(y.detach()).reshape(-1, k.shape[:-1].numel()).sum(0)
    weights = safe_divide(power, power.max())[:, None] ** 2
    return safe_divide((weights * k.flatten(0, -2)).sum(0), weights.sum())


def _gridded_middle(y: Array, trajectory: Array | None, grid: Grid | None, calibration: int) -> tuple[Tensor, int]:
    """Each coil's smooth image, and its axes."""
    if trajectory is None or grid is None:
        raise ValueError("trajectory and grid go together; give both, or for Cartesian data neither")
    y, k = as_tensor("y", y), checked_trajectory(trajectory, grid.ndim).detach()
    check_reach(k, grid)
    if y.ndim < k.ndim or y.shape[1 - k.ndim :] != k.shape[:-1] or not y.is_complex():
        raise ValueError(f"y must be complex, (..., coils, *{tuple(k.shape[:-1])}), got {y.dtype} of {tuple(y.shape)}")
    _checks.finite("y", y)
    k = match(k, y)
    radius = ((k - _echo(y, k)) * k.new_tensor(grid.extent[::-1])).norm(dim=-1) / (calibration / 2 + 1)
    if not (middle := radius < 1).any():
        raise ValueError("the trajectory misses the middle of k-space; pass your own coil_maps")
    data, k = y[..., middle], k[middle]
    weights = sample_areas(k, grid, (data != 0).any(-2, keepdim=True)) * (math.pi / 2 * radius[middle]).cos()
    return Nufft(grid, k.shape[:1])(data * weights * phases(k, grid.center).conj(), k, adjoint=True), grid.ndim


def simulate_coil_maps(grid: Grid, coils: int = 8) -> Tensor:
    """``(coils, *grid.shape)``: the fields of wires on a ring around z, scaled so that their squares sum to one.

    Args:
        grid: 2D or 3D. All slices get the same maps.
        coils: How many.

    Example:
        >>> dr.mri.simulate_coil_maps(dr.Grid((16, 16)), 4).shape
        torch.Size([4, 16, 16])
    """
    *_, y, x = grid.coordinates()
    turns = torch.arange(_checks.integer("coils", coils), dtype=torch.float64, device="cpu") * 2 * math.pi / coils
    fields = 1 / (x + 1j * y[:, None] - 1.1 * corner_radius(grid) * torch.exp(1j * turns)[:, None, None])
    maps = (fields / square(fields).sum(0).sqrt()).to(torch.complex64)
    return maps if grid.ndim == 2 else maps[:, None].expand(-1, *grid.shape).clone()
