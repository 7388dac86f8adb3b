"""Operators made from other operators."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon._modules import hold
from diffrecon._tensors import Array, held, match, safe_divide, square, take_views
from diffrecon.geometry import Invert
from diffrecon.operators.compiling.outside import apply_outside, can_leave_graph, eagerly
from diffrecon.operators.core.linear import LinearOperator, Map, is_unsigned
from diffrecon.operators.core.memory import remembered, sensitivity_of
from diffrecon.operators.core.module import COMBINATIONS, parts_of
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.core.rows import lists_rows, sparse_rows
from diffrecon.operators.core.views import Views


class Derived(LinearOperator):
    """An operator made from others, which takes the first one's device and precision."""

    def __init__(self, source: LinearOperator, domain_shape: Sequence[int], range_shape: Sequence[int]) -> None:
        super().__init__(domain_shape, range_shape)
        hold(self, "_anchor", source._anchor)
        self._model = source._model
        self.lists_events = source.lists_events

    def replaceable(self) -> Shapes:
        return {name: shape for part in parts_of(self).values() for name, shape in part.replaceable().items()}

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return tuple(torch.broadcast_shapes((), *(part.own_batch(like) for part in parts_of(self).values())))

    def _change(self, changes: Mapping[str, Any]) -> None:
        parts = {}
        for key, part in parts_of(self).items():
            taken = {name: value for name, value in changes.items() if name in part.replaceable()}
            parts[key] = part.replace(**taken) if taken else part
        self._rebuild(parts)

    def _rebuild(self, parts: Mapping[str, Any]) -> None:
        """Start again from other parts, whose data may have another shape."""
        type(self).__init__(self, **parts)


class Adjoint(LinearOperator):
    _input = "y"

    def __init__(self, operator: LinearOperator) -> None:
        super(LinearOperator, self).__init__()  # built on every A.H, so it skips the checks
        self.domain_shape, self.range_shape = operator.range_shape, operator.domain_shape
        self.operator, self._results = operator, {}

    @property
    def _anchor(self) -> Tensor:  # type: ignore[override]
        return self.operator._anchor

    def forward(self, x: Tensor) -> Tensor:
        if self.operator._is_opaque and can_leave_graph(self.operator):
            return apply_outside(self.operator, x, transposed=True)
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.forward(y)

    def _check_input(self, name: str, x: Tensor) -> None:
        self.operator._check_data(name, x)

    @property
    def H(self) -> LinearOperator:
        return self.operator

    def replaceable(self) -> Shapes:
        return self.operator.replaceable()

    def replace(self, **changes: Any) -> LinearOperator:
        return self.operator.replace(**changes).H

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return self.operator.own_batch(like)


class Composition(Derived):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.domain_shape != inner.range_shape:
            raise ValueError(f"A @ B needs B to return shape {outer.domain_shape}, got {inner.range_shape}")
        super().__init__(outer, inner.domain_shape, outer.range_shape)
        self.outer, self.inner, self._is_unsigned = outer, inner, is_unsigned(outer) and is_unsigned(inner)

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.H(self.outer.H(y))

    def _sensitivity(self, like: Tensor) -> Tensor:
        return self.inner.H(sensitivity_of(self.outer, like))

    def _subset(self, views: Views) -> LinearOperator:
        return Composition(self.outer.subset(views), self.inner)


class Sum(Derived):
    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        if (first.domain_shape, first.range_shape) != (second.domain_shape, second.range_shape):
            raise ValueError(
                f"A + B needs B to map {first.domain_shape} to {first.range_shape}, "
                f"got {second.domain_shape} to {second.range_shape}"
            )
        super().__init__(first, first.domain_shape, first.range_shape)
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        return self.first(x) + self.second(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.H(y) + self.second.H(y)

    def _sensitivity(self, like: Tensor) -> Tensor:
        return sensitivity_of(self.first, like) + sensitivity_of(self.second, like)

    def _subset(self, views: Views) -> LinearOperator:
        return self.first.subset(views) + self.second.subset(views)


class Weighted(Derived):
    """``weights * A``: a factor for each datum."""

    weights: Tensor

    def __init__(self, weights: float | Array, operator: LinearOperator) -> None:
        super().__init__(operator, operator.domain_shape, operator.range_shape)
        weights = held("weights", weights)
        _checks.broadcasts("weights", weights, self.range_shape)
        _checks.finite("weights", weights)
        hold(self, "weights", weights)
        self.operator = operator

    def _rebuild(self, parts: Mapping[str, Any]) -> None:
        super()._rebuild({**parts, "weights": self.weights})

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        own = self.weights.shape[: -len(self.range_shape)]
        return tuple(torch.broadcast_shapes(own, self.operator.own_batch(like)))

    def forward(self, x: Tensor) -> Tensor:
        return match(self.weights, x) * self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.H(match(self.weights, y).conj() * y)

    def normal_map(self, weights: Tensor | None = None) -> Map:
        if not self._has_normal_map():
            return super().normal_map(weights)
        return self.operator.normal_map(square(self.weights) * (1 if weights is None else weights))

    def _has_normal_map(self) -> bool:
        return self.operator._has_normal_map()

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        weights = match(self.weights, y)
        return self.operator.analytic_inverse(safe_divide(y * weights.sgn().conj(), weights.abs()), invert)

    def _sensitivity(self, like: Tensor) -> Tensor:
        if self.weights.shape[-len(self.range_shape) :].numel() == 1:
            factor = match(self.weights, like).conj()
            batch = factor.shape[: -len(self.range_shape)]
            return factor.reshape(*batch, *(1,) * len(self.domain_shape)) * sensitivity_of(self.operator, like)
        if self.lists_events:
            raise ValueError(
                "weights for each event do not give the scanner's sensitivity; "
                "pass them for each bin, as dr.projector(listmode, grid, normalization=...)"
            )
        return super()._sensitivity(like)

    def _subset(self, views: Views) -> LinearOperator:
        return Weighted(take_views(self.weights, views, len(self.range_shape)), self.operator.subset(views))

    @property
    def _lists_rows(self) -> bool:
        plain = self.weights.ndim <= len(self.range_shape) and not self.weights.is_complex()
        return plain and lists_rows(self.operator)

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        if not self._lists_rows:
            return super()._rows(rows, dtype)
        factors = self.weights.detach().cpu().expand(self.range_shape)[torch.unravel_index(rows, self.range_shape)]
        return sparse_rows(self.operator, rows, dtype).scaled(factors.to(dtype))


class Selection(Derived):
    """Some views of an operator that can only compute them all."""

    def __init__(self, operator: LinearOperator, views: Views) -> None:
        self.views = torch.arange(operator.range_shape[0], device="cpu")[views]
        super().__init__(operator, operator.domain_shape, (len(self.views), *operator.range_shape[1:]))
        self.operator, self._given, self._is_unsigned = operator, views, is_unsigned(operator)

    def _rebuild(self, parts: Mapping[str, Any]) -> None:
        super()._rebuild({**parts, "views": self._given})

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(x).index_select(-len(self.range_shape), self._index(x))

    def adjoint(self, y: Tensor) -> Tensor:
        axis = -len(self.range_shape)
        whole = y.new_zeros(*y.shape[:axis], *self.operator.range_shape)
        return self.operator.H(whole.index_add(axis, self._index(y), y))

    def _index(self, like: Tensor) -> Tensor:
        """Solvers make new subsets at each call, so a slice is spelt out on the device."""
        if isinstance(self._given, slice):
            return torch.arange(self.operator.range_shape[0], device=like.device)[self._given]
        return remembered(self, "views", like, lambda: self.views.to(like.device))

    def _sensitivity(self, like: Tensor) -> Tensor:
        if not self.lists_events:
            return super()._sensitivity(like)
        return len(self.views) / max(self.operator.range_shape[0], 1) * sensitivity_of(self.operator, like)


class DeferredSubset(Derived):
    """What ``subset`` gives inside a compiled graph. The true subset is looked up when the graph runs."""

    _is_opaque = True
    _keeps_subsets = True

    def __init__(self, operator: LinearOperator, views: slice) -> None:
        self.cut = views.start, views.stop, views.step
        super().__init__(operator, operator.domain_shape, (len(range(*self.cut)), *operator.range_shape[1:]))
        self.operator, self._is_unsigned = operator, is_unsigned(operator)

    @eagerly
    def _true(self) -> LinearOperator:
        return self.operator.subset(slice(*self.cut))

    def _origin(self) -> Any:
        whole, cuts = self.operator._origin()
        return whole, (*cuts, self.cut)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._true(), name) if name in _OF_PROJECTORS else super().__getattr__(name)

    def forward(self, x: Tensor) -> Tensor:
        return self._true()(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._true().H(y)

    def replace(self, **changes: Any) -> LinearOperator:
        return self._true().replace(**changes)

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        return self._true().analytic_inverse(y, invert)

    def _sensitivity(self, like: Tensor) -> Tensor:
        return sensitivity_of(self._true(), like)

    def _subset(self, views: Views) -> LinearOperator:
        return self._true().subset(views)


_OF_PROJECTORS = ("geometry", "grid", "attenuation", "normalization")

COMBINATIONS["deferred subset"] = DeferredSubset
COMBINATIONS.update(adjoint=Adjoint, composition=Composition, sum=Sum, weighted=Weighted, selection=Selection)
