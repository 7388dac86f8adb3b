"""An operator's data in parts: subsets of its views or events, and each pixel's weight in them."""

import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from diffrecon._tensors import Array
from diffrecon.geometry import is_sinogram
from diffrecon.operators.compiling.outside import can_leave_graph, eagerly
from diffrecon.operators.core.hooks import overrides
from diffrecon.operators.core.memory import remembered, sensitivity_of
from diffrecon.operators.core.module import COMBINATIONS, OperatorModule

if TYPE_CHECKING:
    from diffrecon.operators.core.linear import LinearOperator

Views = slice | Tensor


class WithViews(OperatorModule):
    _lists_events: bool | None = None
    _keeps_subsets = False  # solvers ask for the same slices at every call, so costly ones are remembered

    def subset(self, views: slice | Sequence[int] | Array) -> "LinearOperator":
        """The operator of some views only: ``A.subset(views)(x)`` is ``A(x)`` indexed on its first data axis.

        By default it computes all views and drops the others. If you override it, solvers pass a slice or a tensor of
        indices.
        """
        if not isinstance(views, slice) or (views.step is not None and views.step <= 0):
            return self._listed_subset(views)
        cut = spelt_out(views, self.range_shape[0])
        if not self._keeps_subsets:
            return self._subset(cut)
        if can_leave_graph(self):
            return COMBINATIONS["deferred subset"](self, cut)
        return remembered(self, (cut.start, cut.stop, cut.step), self._anchor, lambda: self._subset(cut))

    @eagerly
    def _listed_subset(self, views: Any) -> "LinearOperator":
        return self._subset(listed(views, self.range_shape[0]))

    def divide_views(self, count: int) -> list[slice]:
        """The views of each of ``count`` ordered subsets. By default, subset k holds views k, k + count, ..."""
        if (inner := self._data_source()) is not None:
            return inner.divide_views(count)
        if count > self.range_shape[0]:
            raise ValueError(f"subsets must be at most the number of views, {self.range_shape[0]}, got {count}")
        return [slice(k, None, count) for k in range(count)]

    def held_out_shape(self) -> tuple[int, ...]:
        """The shape of the mask that holds data out for tuning. Data stay together along its axes of size one.

        A sinogram gives ``(views, 1, ...)``, and so loses whole views. By default each datum is drawn by itself.
        """
        if (inner := self._data_source()) is not None and (shape := inner.held_out_shape()) != self.range_shape:
            return shape
        geometry = next((part.geometry for part in self.modules() if hasattr(part, "geometry")), None)
        views, *others = self.range_shape
        return (views, *(1,) * len(others)) if is_sinogram(geometry) else self.range_shape

    @property
    def lists_events(self) -> bool:
        """Whether each datum is one detected event, as in list mode.

        If you set it on your own operator, override ``sensitivity`` with the whole scanner's. By default it follows an
        operator inside this one that has the same data, or else is False.
        """
        if self._lists_events is not None:
            return self._lists_events
        inner = self._data_source()
        return inner is not None and inner.lists_events

    @lists_events.setter
    def lists_events(self, value: bool) -> None:
        self._lists_events = value

    def sensitivity(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        """``A.H(1)``: each pixel's weight summed over all data; in list mode, over all bins of the scanner."""
        return sensitivity_of(self, self._like(dtype, device)).clone()

    def _sensitivity(self, like: Tensor) -> Tensor:
        if not self.lists_events:
            return COMBINATIONS["adjoint"](self)(like.new_ones(self.range_shape))
        if not overrides(type(self), WithViews, "sensitivity"):
            raise NotImplementedError(
                f"{type(self).__name__} lists events, so it must define the scanner's sensitivity(dtype, device)"
            )
        return self.sensitivity(like.dtype, like.device).to(like)

    def _subset(self, views: Views) -> "LinearOperator":
        return COMBINATIONS["selection"](self, views)

    def _origin(self) -> tuple[Any, tuple[tuple[int, int, int], ...]]:
        """The operator that a compiled graph has a handle to, and the slices of its views that give this one."""
        return self, ()


def spelt_out(views: slice, count: int) -> slice:
    """``views.indices(count)`` for a positive step, in a form that every version of the compiler follows."""

    def place(given: Any, default: int) -> int:
        index = default if given is None else operator.index(given)
        return min(max(index + count if index < 0 else index, 0), count)

    return slice(place(views.start, 0), place(views.stop, count), operator.index(views.step or 1))


def listed(views: Any, count: int) -> Tensor:
    """The indices that a list, a mask or a falling slice chooses."""
    try:
        chosen = views if isinstance(views, slice) else torch.as_tensor(views).cpu().numpy()
        return torch.tensor(torch.arange(count, device="cpu").numpy()[chosen], device="cpu").reshape(-1)
    except IndexError as error:
        raise ValueError(f"views must be a slice, a mask or indices below {count}: {error}") from None
