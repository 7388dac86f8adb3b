"""Checking trajectories in k-space, and telling their unit."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import held
from diffrecon.geometry._grid import Grid

# How far a trajectory reaches, where the edge of the grid's k-space is 1.
_BEYOND = 1.04  # a real gradient overshoots a little
_FAR_BEYOND = 2.1  # more than a turned square's corners, or a grid of half the size, would give
_SHORT = 0.92  # less than a spiral that ends a winding early
_TINY = 0.04  # even a calibration scan reaches further
_NORMALISED, _CLOSELY = ("cycles per pixel", "radians per pixel"), 0.02  # and the miss within which it is no chance
_ABOUT = 1.45  # a factor by which a trajectory may miss the edge of k-space, as those corners do


def checked_trajectory(given: Any, ndim: int | None = None) -> Tensor:
    k = held("trajectory", given)
    if k.is_complex():
        raise ValueError("trajectory must be real, with a last axis for (x, y); for kx + i ky, use torch.view_as_real")
    if k.ndim < 2 or k.shape[-1] not in ((2, 3) if ndim is None else (ndim,)) or not k.numel():
        axes = {2: "(x, y)", 3: "(x, y, z)", None: "(x, y[, z])"}[ndim]
        raise ValueError(f"trajectory must hold samples, with a last axis for {axes}, got shape {tuple(k.shape)}")
    _checks.finite("trajectory", k)
    return k


def _farthest(k: Tensor) -> Tensor:
    return k.detach().abs().flatten(0, -2).amax(0).cpu().double()


def unit_factors(grid: Grid) -> dict[str, Tensor]:
    """From each unit to cycles per mm, as ``(x, y[, z])``."""
    pixel, field = (torch.tensor(v[::-1], dtype=torch.float64, device="cpu") for v in (grid.spacing, grid.extent))
    one = torch.ones_like(pixel)
    return {
        "cycles per mm": one,
        "cycles per pixel": 1 / pixel,
        "radians per pixel": 1 / (2 * math.pi * pixel),
        "cycles per field of view": 1 / field,
        "half cycles per pixel": 1 / (2 * pixel),
        "cycles per metre": one / 1000,
        "radians per metre": one / (2000 * math.pi),
        "radians per mm": one / (2 * math.pi),
        "cycles per cm": one / 10,
    }


def reaches(k: Tensor, grid: Grid) -> Tensor:
    """How far a trajectory in cycles per mm goes along ``(x, y[, z])``, where the edge of the grid's k-space is 1."""
    farthest = _farthest(k)
    return 2 * farthest * farthest.new_tensor(grid.spacing[::-1])


def likely_units(k: Tensor, grid: Grid, factors: dict[str, Tensor]) -> dict[str, float]:
    """Those in which the trajectory about reaches that edge, each with the logarithm of its miss, the nearest first."""
    misses = {name: abs(float((reaches(k, grid) * factor).max().log())) for name, factor in factors.items()}
    return {name: misses[name] for name in sorted(misses, key=misses.__getitem__) if misses[name] < math.log(_ABOUT)}


def check_reach(k: Tensor, grid: Grid) -> None:
    """Raise ValueError, or warn, if the trajectory does not suit the grid's pixels in cycles per mm."""
    if not _checks.checkable(k):
        return
    reach, axis = reaches(k, grid).max(0)
    units = likely_units(k, grid, unit_factors(grid))
    # Beside pixels of under a mm, a normalised trajectory falls short, as if the grid were only finer than the scan.
    is_normalised = reach < _SHORT and any(units.get(name, math.inf) < _CLOSELY for name in _NORMALISED)
    if (_TINY <= reach <= _BEYOND and not is_normalised) or not reach:
        return
    guesses = " or ".join([unit for unit in units if unit != "cycles per mm"][:2])
    message = (
        f"trajectory must be in cycles per mm, of which the grid's pixels resolve {0.5 / grid.spacing[-1 - axis]:.3g}, "
        f"but it reaches {_farthest(k)[axis]:.3g}; "
        + (f"its unit looks like {guesses}" if guesses else "check its unit")
    )
    if reach > _FAR_BEYOND:
        raise ValueError(f"{message}, or use smaller pixels")
    # A little beyond the grid's reach, a coarser image or a learned trajectory is as likely as a mistake.
    fits_another_unit = min(units.values(), default=math.inf) < _CLOSELY
    (_checks.warn if reach > _BEYOND and not fits_another_unit else _checks.implausible)(message)
