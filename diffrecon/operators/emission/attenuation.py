"""Checking attenuation maps."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import held
from diffrecon.geometry import Grid
from diffrecon.operators.core.arguments import without_grid

HIGHEST = 0.08  # per mm: above bone at any energy in use, and below water per cm
_AIR = 0.02  # of the highest value
_BELOW_TISSUE = 0.85  # of a body: more than lungs ever fill of a slice, and above it lie bones and metal


def tissue_of(mu: Tensor) -> float:
    """The value of a map's soft tissue."""
    inside = mu.detach()[mu > _AIR * mu.max()]
    return float(inside.cpu().kthvalue(math.ceil(_BELOW_TISSUE * len(inside))).values) if len(inside) else 0.0


def attenuation_map(attenuation: Any, grid: Grid) -> Tensor:
    """``(..., *grid.shape)`` per mm, from a tensor, an image with its grid, or a number for a uniform medium."""
    mu = held("attenuation", without_grid("attenuation", attenuation, grid, "projector"))
    if mu.ndim:
        _checks.trailing_shape("attenuation (a map on the projector's grid)", mu, grid.shape)
    _checks.finite("attenuation", mu)
    if not _checks.checkable(mu) or not mu.numel():
        return mu
    values = mu.detach().flatten()
    lowest, highest = (float(end) for end in values.aminmax())
    if lowest < -HIGHEST or (highest > HIGHEST and tissue_of(values) > HIGHEST):
        fix = "convert Hounsfield units first" if lowest < -10 or highest > 10 else "if it is per cm, divide by 10"
        _checks.implausible(
            f"attenuation must be per mm (water is 0.0096 in PET and 0.015 in SPECT), got typical values of "
            f"{tissue_of(values):.3g} and a lowest of {lowest:.3g}; {fix}"
        )
    if highest <= 0 > lowest and not mu.requires_grad:
        raise ValueError("attenuation must be positive, got only values up to zero; check its sign")
    return mu


def on_grid(mu: Tensor, grid: Grid) -> Tensor:
    return mu if mu.ndim else mu * torch.ones(grid.shape, dtype=mu.dtype, device=mu.device)
