"""Fourier encoding of an object that is larger than the field of view."""

from typing import Any

from torch import Tensor

from diffrecon._tensors import Array, as_tensor, root, square
from diffrecon.geometry import Grid
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.mri.encoding import MRI


class Folded(LinearOperator):
    """Where two places fall on one pixel, each has its own coil maps. The unknowns are ``(..., 2, *grid.shape)``."""

    def __init__(self, grid: Grid, mask: Tensor, sets: Tensor) -> None:
        super().__init__((2, *grid.shape), sets.shape[-grid.ndim - 1 :])
        self.axis = -grid.ndim - 2
        self.each = MRI(grid, mask.unsqueeze(self.axis) if mask.ndim >= -self.axis else mask, sets)

    def forward(self, x: Tensor) -> Tensor:
        return self.each(x).sum(self.axis)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.each.H(y.unsqueeze(self.axis))

    def to_image(self, x: Array, factor: int = 1) -> Tensor:
        """What the coils of a full scan would show: the root sum of squares, with the first set's phase."""
        x = as_tensor("x", x)
        maps: Any = self.each.coil_maps
        return root((square(x) * square(maps).sum(self.axis + 1)).sum(self.axis + 1)) * x.select(self.axis + 1, 0).sgn()

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return self.each.own_batch(like)[:-1]

    def held_out_shape(self) -> tuple[int, ...]:
        return self.each.held_out_shape()

    def _has_complex_entries(self) -> bool:
        return True
