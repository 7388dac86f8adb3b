"""Checking attenuation maps."""

from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.operators.core.arguments import without_grid

HIGHEST = 0.08  # per mm: above bone at any energy in use, and below water per cm


def attenuation_map(attenuation: Any, grid: Grid) -> Tensor:
    """``(..., *grid.shape)`` per mm, from a tensor, an image with its grid, or a number for a uniform medium."""
    mu = as_tensor("attenuation", without_grid("attenuation", attenuation, grid, "projector"))
    if mu.ndim:
        _checks.trailing_shape("attenuation (a map on the projector's grid)", mu, grid.shape)
    _checks.finite("attenuation", mu)
    if _checks.checkable(mu) and mu.numel() and mu.detach().abs().max() > HIGHEST:
        values = mu.detach().flatten()
        lowest, typical = float(values.min()), float(values[values >= 0.05 * values.max()].abs().median())
        if lowest < -HIGHEST or typical > HIGHEST:
            fix = "convert Hounsfield units first" if lowest < -10 or typical > 10 else "if it is per cm, divide by 10"
            raise ValueError(
                f"attenuation must be per mm (water is 0.0096 in PET and 0.015 in SPECT), got typical values of "
                f"{typical:.3g} and a lowest of {lowest:.3g}; {fix}"
            )
    return mu


def on_grid(mu: Tensor, grid: Grid) -> Tensor:
    return mu if mu.ndim else mu * torch.ones(grid.shape, dtype=mu.dtype, device=mu.device)
