"""Checking trajectories in k-space, and telling their unit."""

import math
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry._grid import Grid

# In cycles per pixel, of which a grid resolves a half.
_BEYOND = 0.52  # a real gradient overshoots a little
_FAR_BEYOND = 1.05  # more than a turned square's corners, or a grid of half the size, would give
_TINY = 0.02  # even a calibration scan reaches further
_ABOUT = 1.45  # a factor by which a trajectory may miss the edge of k-space, as those corners do


def checked_trajectory(given: Any, ndim: int | None = None) -> Tensor:
    k = as_tensor("trajectory", given)
    if k.is_complex():
        raise ValueError("trajectory must be real, with a last axis for (x, y); for kx + i ky, use torch.view_as_real")
    if k.ndim < 2 or k.shape[-1] not in ((2, 3) if ndim is None else (ndim,)) or not k.numel():
        axes = {2: "(x, y)", 3: "(x, y, z)", None: "(x, y[, z])"}[ndim]
        raise ValueError(f"trajectory must hold samples, with a last axis for {axes}, got shape {tuple(k.shape)}")
    _checks.finite("trajectory", k)
    return k


def _farthest(k: Tensor) -> Tensor:
    return k.detach().abs().flatten(0, -2).amax(0).cpu().double()


def likely_units(k: Tensor, grid: Grid) -> dict[str, Tensor]:
    """Those in which the trajectory about reaches the grid's resolution, the nearest first.

    Each comes with its factors to cycles per mm, as ``(x, y[, z])``.
    """
    farthest = _farthest(k)
    pixel, field = (farthest.new_tensor(lengths[::-1]) for lengths in (grid.spacing, grid.extent))
    one = pixel / pixel
    factors = {
        "cycles per mm": one,
        "cycles per pixel": 1 / pixel,
        "radians per pixel": 1 / (2 * math.pi * pixel),
        "cycles per field of view": 1 / field,
        "cycles per metre": one / 1000,
        "radians per metre": one / (2000 * math.pi),
        "radians per mm": one / (2 * math.pi),
        "cycles per cm": one / 10,
    }
    misses = {name: abs(float((2 * farthest * factor * pixel).max().log())) for name, factor in factors.items()}
    return {name: factors[name] for name in sorted(misses, key=misses.__getitem__) if misses[name] < math.log(_ABOUT)}


def check_reach(k: Tensor, grid: Grid) -> None:
    """Raise ValueError, or warn, if the trajectory does not suit the grid's pixels in cycles per mm."""
    if not _checks.checkable(k):
        return
    farthest = _farthest(k)
    cycles = farthest * farthest.new_tensor(grid.spacing[::-1])
    axis = int(cycles.argmax())
    if _TINY <= cycles[axis] <= _BEYOND or not cycles[axis]:
        return
    guesses = " or ".join(list(likely_units(k, grid))[:2])
    message = (
        f"trajectory must be in cycles per mm, of which the grid's pixels resolve {0.5 / grid.spacing[-1 - axis]:.3g}, "
        f"but it reaches {farthest[axis]:.3g}; " + (f"its unit looks like {guesses}" if guesses else "check its unit")
    )
    if cycles[axis] > _FAR_BEYOND:
        raise ValueError(f"{message}, or use smaller pixels")
    _checks.warn(message)
