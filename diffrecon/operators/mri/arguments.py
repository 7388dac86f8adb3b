"""Checking the maps and the mask of ``MRI``."""

import math
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Field
from diffrecon._tensors import Array
from diffrecon.geometry import Grid
from diffrecon.operators.core.arguments import broadcastable, without_grid

_LONGEST_IN_SECONDS = 0.15  # few readouts take more seconds than this, and none fewer ms


def map_of(field: Field | None) -> Tensor | None:
    """Its values, unless one number serves all pixels."""
    return None if field is None or field.values is None or not field.values.ndim else field.values


def checked_field_map(value: Any, grid: Grid) -> Field | None:
    value = without_grid("field_map", value, grid, "operator")
    field = None if value is None else Field("field_map", value, low=-math.inf)
    if (values := map_of(field)) is not None:
        _checks.broadcasts("field_map", values, grid.shape)
        if values.is_complex():
            raise ValueError("field_map must be real, in Hz; pass the decay as t2")
    return field


def checked_coil_maps(value: Array | None, grid: Grid) -> Tensor | None:
    maps = broadcastable("coil_maps", value, ())
    if maps is not None and (maps.ndim <= grid.ndim or maps.shape[-grid.ndim :] != grid.shape):
        raise ValueError(
            f"coil_maps must have shape (..., coils, {', '.join(map(str, grid.shape))}), got {tuple(maps.shape)}"
        )
    return maps


def check_times_in_ms(times: Tensor | None) -> None:
    if times is None or not _checks.checkable(times):
        return
    if 0 < (latest := float(times.detach().abs().max())) < _LONGEST_IN_SECONDS:
        _checks.implausible(
            f"times end at {latest:.3g} ms, so field_map has almost no effect; multiply seconds by 1000"
        )


def check_shared_mask(mask: Tensor | None, shape: tuple[int, ...]) -> None:
    """All coils sample at once. Masks that differ along that axis are a batch of as many samples as there are coils."""
    if mask is None or mask.ndim != len(shape) or len(mask) == 1 or not _checks.checkable(mask):
        return
    if ((mask != 0) != (mask[0] != 0)).any():
        _checks.implausible(
            f"mask has shape {tuple(mask.shape)}, so each of the {len(mask)} coils gets its own. You probably meant "
            "one for each sample: pass mask[:, None]"
        )
