"""An image moved by a field of displacements."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._modules import hold
from diffrecon._tensors import Array, held, match
from diffrecon.geometry import Grid, has_spacing_of, signed_steps
from diffrecon.operators.core.arguments import without_grid
from diffrecon.operators.core.linear import LinearOperator, grid_of
from diffrecon.operators.core.memory import remembered
from diffrecon.operators.core.replacing import Shapes

_BEFORE, _AFTER = 1, 2  # zeros around each axis. A sample that lies further out reads the last two.


class Warp(LinearOperator):
    """``x(p + d(p))``, by linear interpolation, with zeros beyond the grid. Gradients reach the displacement.

    So an object that has moved by ``s`` has ``d = -s``. Values are carried along as they are, as densities of
    incompressible tissue would be. Where a sample falls on a pixel's centre, the derivative is one-sided.

    Args:
        grid: The image's grid.
        displacement: ``(..., ndim, *grid.shape)`` in mm, in ``(x, y[, z])`` order and with y upward.

    Example:
        >>> rightward = torch.tensor([[[0.5, 0.5, 0.5]], [[0.0, 0.0, 0.0]]])
        >>> dr.Warp(dr.Grid((1, 3)), rightward)(torch.tensor([[0.0, 2.0, 4.0]]))
        tensor([[1., 3., 2.]])
    """

    displacement: Tensor

    def __init__(self, grid: Grid, displacement: Array) -> None:
        if not isinstance(grid, Grid):
            raise TypeError(f"Warp takes a dr.Grid and a displacement, got {type(grid).__name__} first")
        super().__init__(grid.shape, grid.shape)
        self.grid, self._padded = grid, tuple(size + _BEFORE + _AFTER for size in grid.shape)
        self._change({"displacement": displacement})

    def replaceable(self) -> Shapes:
        """``displacement``, with the shape of one field."""
        return {"displacement": (self.grid.ndim, *self.grid.shape)}

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return tuple(self.displacement.shape[: -self.grid.ndim - 1])

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "displacement" in changes:
            hold(self, "displacement", _checked(changes["displacement"], self.grid))

    def _check_outer(self, outer: LinearOperator) -> None:
        if (grid := grid_of(outer)) is not None and not has_spacing_of(grid, self.grid):
            raise ValueError(f"the displacement lies on {self.grid}, and the operator on {grid}; give Warp that grid")

    def forward(self, x: Tensor) -> Tensor:
        ndim, batch = self.grid.ndim, self._batch_with(x)
        flat = pad(x, (_BEFORE, _AFTER) * ndim).flatten(-ndim).expand(*batch, -1)
        first, *others = (flat.gather(-1, index.expand(*batch, -1)) * weight for index, weight in self._corners(x))
        return sum(others, first).unflatten(-1, self.grid.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        ndim, batch = self.grid.ndim, self._batch_with(y)
        total = y.new_zeros(*batch, math.prod(self._padded))
        for index, weight in self._corners(y):
            total = total.scatter_add(-1, index.expand(*batch, -1), y.flatten(-ndim) * weight)
        return pad(total.unflatten(-1, self._padded), (-_BEFORE, -_AFTER) * ndim)

    def _batch_with(self, x: Tensor) -> tuple[int, ...]:
        batches = {"the image": x.shape[: -self.grid.ndim], "displacement": self.own_batch(x)}
        _checks.batches(batches)
        return tuple(torch.broadcast_shapes(*batches.values()))

    def _corners(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """For each corner of a cell: where the samples read the padded image, and with what weight."""
        first, shares = remembered(self, "cells", like.real, lambda: self._cells(like))
        strides = [math.prod(self._padded[axis + 1 :]) for axis in range(self.grid.ndim)]
        for corner in itertools.product((0, 1), repeat=self.grid.ndim):
            weight, *others = (pair[side] for pair, side in zip(shares, corner))
            yield first + sum(side * stride for side, stride in zip(corner, strides)), math.prod(others, start=weight)

    def _cells(self, like: Tensor) -> tuple[Tensor, list[tuple[Tensor, Tensor]]]:
        """Each sample's first corner as a flat index, and along each axis the shares of the two sides."""
        grid, shares = self.grid, []
        first: Any = 0
        along_axes = match(self.displacement, like).unbind(-grid.ndim - 1)[::-1]
        for axis, (moves, step, size) in enumerate(zip(along_axes, signed_steps(grid), grid.shape)):
            pixels = moves / step
            whole = pixels.detach().floor()
            index = whole + torch.arange(size, device=like.device).view(-1, *(1,) * (grid.ndim - 1 - axis))
            index = torch.where((index >= -_BEFORE) & (index < size), index, size).long()
            first = first * self._padded[axis] + index + _BEFORE
            beyond = (pixels - whole).flatten(-grid.ndim)
            shares.append((1 - beyond, beyond))
        return first.flatten(-grid.ndim), shares


def _checked(given: Any, grid: Grid) -> Tensor:
    given = without_grid("displacement", given, grid, "warp")
    field, shape = held("displacement", given), (grid.ndim, *grid.shape)
    if field.is_complex():
        raise ValueError("displacement must be real, with one component for each axis, got complex numbers")
    if field.shape[-len(shape) :] != shape:
        has_components_last = field.shape[-len(shape) :] == (*grid.shape, grid.ndim)
        fix = f"use .movedim(-1, {-len(shape)})" if has_components_last else "resample it onto that grid"
        raise ValueError(
            f"displacement must lie on the warp's grid, with shape (..., {', '.join(map(str, shape))}), got "
            f"{tuple(field.shape)}; {fix}"
        )
    _checks.finite("displacement", field)
    return field
