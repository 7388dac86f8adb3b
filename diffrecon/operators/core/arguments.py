"""Checks of the arrays that several operators take."""

from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, held
from diffrecon.geometry import Grid, lie_together


def broadcastable(name: str, given: Array | None, shape: tuple[int, ...]) -> Tensor | None:
    """Finite values that broadcast against ``(..., *shape)``, or None if none were given."""
    if given is None:
        return None
    tensor = held(name, given)
    _checks.broadcasts(name, tensor, shape)
    _checks.finite(name, tensor)
    return tensor


def without_grid(name: str, given: Any, grid: Grid, owner: str) -> Any:
    """The data of an image, which must lie on the ``owner``'s grid. What brings no grid stays as it is."""
    if (own := getattr(given, "grid", None)) is None:
        return given
    if not lie_together(own, grid):
        raise ValueError(f"{name} must lie on the {owner}'s grid, {grid}, got {own}; resample it")
    return given.data if given.data.requires_grad else given.data.clone()  # which may share an array's memory
