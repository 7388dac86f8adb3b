"""Several scans of one image."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon.geometry import has_spacing_of
from diffrecon.operators.combined.algebra import Derived
from diffrecon.operators.core.linear import LinearOperator, grid_of
from diffrecon.operators.core.memory import sensitivity_of
from diffrecon.operators.core.module import parts_of
from diffrecon.operators.core.views import Views


class Scans(Derived):
    """Data ``(views, count, ...)`` from these operators. Shorter lists of events are filled up with empty rows."""

    _each = "operator"  # what the data's second axis counts, for messages

    def __init__(self, operators: Sequence[LinearOperator], domain_shape: Sequence[int], count: int) -> None:
        views = max(A.range_shape[0] for A in operators)
        super().__init__(operators[0], domain_shape, (views, count, *operators[0].range_shape[1:]))
        for k, A in enumerate(operators):
            self.add_module(str(k), A)

    @property
    def operators(self) -> list[LinearOperator]:
        """The operators that it is made of, in order."""
        return list(parts_of(self).values())

    def divide_views(self, count: int) -> list[slice]:
        return max(self.operators, key=lambda A: A.range_shape[0]).divide_views(count)

    def held_out_shape(self) -> tuple[int, ...]:
        views, *others = self.operators[0].held_out_shape()
        if self.lists_events or set(others) != {1}:
            return (self.range_shape[0] if self.lists_events else views, self.range_shape[1], *others)
        return (views, 1, *others)

    def _joined(self, scans: Sequence[Tensor]) -> Tensor:
        if self.lists_events:
            scans = [pad(y, (0, self.range_shape[0] - y.shape[-1])) for y in scans]
        return torch.stack(torch.broadcast_tensors(*scans), 1 - len(self.range_shape))

    def _apart(self, y: Tensor) -> list[Tensor]:
        scans = y.unbind(1 - len(self.range_shape))
        return [scan.narrow(-len(A.range_shape), 0, A.range_shape[0]) for A, scan in zip(self.operators, scans)]

    def _with(self, operators: Sequence[LinearOperator]) -> LinearOperator:
        """The same kind of operator, from other ones."""
        raise NotImplementedError

    def _subset(self, views: Views) -> LinearOperator:
        if not isinstance(views, slice) and len({A.range_shape for A in self.operators}) > 1:
            return super()._subset(views)
        return self._with([A.subset(views) for A in self.operators])

    def _check_data(self, name: str, y: Tensor) -> None:
        if tuple(y.shape[-len(self.range_shape) :]) != self.range_shape:
            count, axis = self.range_shape[1], 1 - len(self.range_shape)
            fix = f"pass torch.ones({self.range_shape})" if self.lists_events else f"use torch.stack(scans, {axis})"
            raise ValueError(
                f"{name} must have shape (..., {', '.join(map(str, self.range_shape))}), with a scan for each of the "
                f"{count} {self._each}s on the axis after the views, got {tuple(y.shape)}; {fix}"
            )


def check_alike(operators: Any) -> list[LinearOperator]:
    given = list(operators) if isinstance(operators, Iterable) else []
    if not given or not all(isinstance(A, LinearOperator) for A in given):
        found = ", ".join(type(A).__name__ for A in given) or repr(operators)
        raise TypeError(f"operators must be a list of one or more operators, got {found}")
    first = given[0]
    for k, A in enumerate(given):
        if A.domain_shape != first.domain_shape:
            raise ValueError(f"operator {k} must take images of shape {first.domain_shape}, got {A.domain_shape}")
        if A.lists_events != first.lists_events:
            raise ValueError(f"the operators must all list events, or none, but 0 and {k} differ")
        if A.range_shape != first.range_shape and not A.lists_events:
            raise ValueError(f"operator {k} must give data of shape {first.range_shape}, got {A.range_shape}")
    return given


def check_same_pixels(operators: Sequence[LinearOperator]) -> None:
    """The grids' centres may differ, as those of bed positions do."""
    grids = [grid for A in operators if (grid := grid_of(A)) is not None]
    if (other := next((grid for grid in grids if not has_spacing_of(grid, grids[0])), None)) is not None:
        raise ValueError(f"the operators take one image for {grids[0]} and for {other}; build them on one grid")


class Stack(Scans):
    def __init__(self, operators: Iterable[LinearOperator]) -> None:
        operators = check_alike(operators)
        super().__init__(operators, operators[0].domain_shape, len(operators))

    def forward(self, x: Tensor) -> Tensor:
        return self._joined([A(x) for A in self.operators])

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = (A.H(scan) for A, scan in zip(self.operators, self._apart(y)))
        return sum(others, first)

    def _sensitivity(self, like: Tensor) -> Tensor:
        first, *others = (sensitivity_of(A, like) for A in self.operators)
        return sum(others, first)

    def _with(self, operators: Sequence[LinearOperator]) -> LinearOperator:
        return Stack(operators)

    def _rebuild(self, parts: Mapping[str, Any]) -> None:
        super()._rebuild({"operators": parts.values()})


def stack(operators: Iterable[LinearOperator]) -> LinearOperator:
    """One image, several scans, such as the gates of a moving patient. Data are ``(..., views, len(operators), ...)``.

    A subset takes the same views of every scan, and computes only those. The operators must have data of one shape,
    unless they list events: the data are then as long as the longest list, and the rest of a shorter one counts for
    nothing.

    Args:
        operators: One for each scan. All take images of the same shape.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.stack([A, 2 * A]).range_shape
        (30, 2, 23)
    """
    joined = Stack(operators)
    check_same_pixels(joined.operators)
    return joined
