"""The operator interface."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon._modules import RENEWALS, hold, shallow_copy, walk
from diffrecon._tensors import Array, as_tensor, exact, nearest_dtype, precise
from diffrecon.geometry import Grid
from diffrecon.geometry._geometry import Geometry, Invert, is_sinogram
from diffrecon.operators.compiling.handles import handle_to
from diffrecon.operators.compiling.outside import apply_outside, can_leave_graph, eagerly
from diffrecon.operators.core.hooks import default, from_outside, supplies
from diffrecon.operators.core.memory import norm_of, remembered, sensitivity_of, tensors_of
from diffrecon.operators.core.processes import Processes
from diffrecon.operators.core.rows import back_projected_rows, check_matrix_size, compressed_rows, sparse_rows
from diffrecon.operators.core.self_check import check_operator
from diffrecon.operators.core.transpose import autograd_transpose, probe_batch
from diffrecon.operators.core.views import listed, spelt_out
from diffrecon.operators.rays.basis import sample

Views = slice | Tensor
Shapes = Mapping[str, tuple[int, ...] | None]

#: What ``A.H``, ``A @ B`` and the like build. They are operators themselves, so ``_algebra`` enters them here.
COMBINATIONS: dict[str, Callable[..., "LinearOperator"]] = {}


class LinearOperator(nn.Module):
    """A linear map with an exact transpose: ``A(x)`` and ``A.H(y)``. Any leading dimensions are a batch.

    Subclass it with ``forward``, and the transpose, the solvers, subsets and algebra (``A @ B``, ``A + B``,
    ``weights * A``) follow. Define ``adjoint`` too if ``forward`` is not plain torch, or to halve the transpose's cost.

    Solvers know an operator only through its public methods. Each of ``subset``, ``own_batch``, ``matrix_rows``,
    ``analytic_inverse``, ``held_out_shape``, ``divide_views`` and ``sum_over_processes`` has a default, which you may
    override with a faster or a truer answer.

    Args:
        domain_shape: The shape of one image.
        range_shape: The shape of one scan's data. Its first axis holds the views.

    Example:
        >>> class Total(dr.LinearOperator):
        ...     def forward(self, x):
        ...         return x.sum(-1)
        ...     def adjoint(self, y):
        ...         return y[..., None].expand(*y.shape, self.domain_shape[-1])
        >>> Total((2, 3), (2,))(torch.ones(2, 3))
        tensor([3., 3.])
    """

    __array_ufunc__ = None  # so that ``array * A`` reaches __rmul__
    _anchor: Tensor
    _lists_events: bool | None = None
    _inverted_by: tuple[Geometry, Grid] | None = None  # the geometry whose ``own_operator`` this is
    _input = "x"  # its name in messages
    _model = "joseph"  # what the unknowns stand for
    _handle: Tensor | None = None  # by which a compiled graph finds it
    _is_opaque = False  # whether such a graph should call it as one step, since it works tables out when called

    def __init__(self, domain_shape: Sequence[int], range_shape: Sequence[int]) -> None:
        super().__init__()
        self.domain_shape = tuple(_checks.integer("each size in domain_shape", n) for n in domain_shape)
        self.range_shape = tuple(_checks.integer("each size in range_shape", n, 0) for n in range_shape)
        self.register_buffer("_anchor", torch.empty(0), persistent=False)  # follows .to()
        self._results: dict[Any, Any] = {}
        _renew_handle(self)

    def forward(self, x: Tensor) -> Tensor:
        """Map ``(..., *domain_shape)`` to ``(..., *range_shape)``. Override this, and call ``A(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose of ``forward``, by default from autograd. Override this, and call ``A.H(y)``."""
        if type(self).forward is LinearOperator.forward:
            raise NotImplementedError(f"{type(self).__name__} must define forward(x)")
        return autograd_transpose(self, y)

    def __call__(self, x: Array) -> Tensor:
        name = self._input
        x = as_tensor(name, x)
        self._check_input(name, x)
        if self._is_opaque and can_leave_graph(self):
            return apply_outside(self, x, transposed=False)
        if torch._C._is_any_autocast_enabled() or torch.is_autocast_enabled("cpu"):
            with exact(x):
                result = super().__call__(x)
        else:
            result = super().__call__(x)
        batch = x.shape[: -len(self.domain_shape)]
        if batch and result.shape[: -len(self.range_shape)] != batch:
            _checks.batches({name: batch, "the operator": self.own_batch(x)})
        return result

    @eagerly
    def replace(self, **changes: Any) -> "LinearOperator":
        """The operator with other physics. It shares its tables and kernels with this one, so each batch can have one.

        Projectors take ``attenuation``, ``normalization`` and ``resolution``; list mode also ``events``, and SPECT only
        ``attenuation``. ``MRI`` takes ``mask``, ``coil_maps``, ``t2`` and ``field_map``, and along a trajectory also
        ``trajectory`` and ``density``. ``Warp`` takes ``displacement``, and ``Dynamic`` its ``basis``. An operator that
        is made of others passes each change on to those that take it. None removes an optional part.
        """
        self._check_replaceable(changes)
        other = self._shallow_copy()
        other._change(changes)
        return other

    def replaceable(self) -> Shapes:
        """The names that ``replace`` takes, each with the shape of one sample's array, or None if it has no fixed one.

        Override it to name attributes of your own operator, or what the operators inside it take. If you override
        ``replace`` instead, this lists its named arguments.
        """
        arguments = inspect.signature(self.replace).parameters.values()
        return {argument.name: None for argument in arguments if argument.kind is not argument.VAR_KEYWORD}

    def _check_replaceable(self, changes: Mapping[str, Any]) -> None:
        names = self.replaceable()
        for name in changes:
            if name not in names:
                offer = f"it takes {', '.join(names)}" if names else "its replaceable() names nothing"
                hint = _checks.suggestion(name, names)
                raise ValueError(f"{type(self).__name__} has no {name} to replace: {offer}{hint}")

    def _change(self, changes: Mapping[str, Any]) -> None:
        """Make the changes to this fresh copy: to its own attributes, or else to the operators inside it."""
        for name, value in changes.items():
            if name in self._parameters or name in self._buffers:
                hold(self, name, None if value is None else as_tensor(name, value))
            elif hasattr(self, name):
                setattr(self, name, value)
            elif not any(name in part.replaceable() for part in parts_of(self).values()):
                raise ValueError(f"{type(self).__name__}.replaceable() names {name}, but it holds no such attribute")
        inner = {name: value for name, value in changes.items() if not hasattr(self, name)}
        for key, part in parts_of(self).items():
            if taken := {name: value for name, value in inner.items() if name in part.replaceable()}:
                self._modules[key] = part.replace(**taken)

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

    @property
    def H(self) -> "LinearOperator":
        """The conjugate transpose, as an operator."""
        return COMBINATIONS["adjoint"](self)

    @default
    def subset(self, views: slice | Sequence[int] | Array) -> "LinearOperator":
        """The operator of some views only: ``A.subset(views)(x)`` is ``A(x)`` indexed on its first data axis.

        By default it computes all views and drops the others. If you override it, solvers pass a slice or a tensor of
        indices.
        """
        if isinstance(views, slice) and (views.step is None or views.step > 0):
            return self._subset(spelt_out(views, self.range_shape[0]))
        return self._listed_subset(views)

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

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        """The batch that the operator brings by itself, such as one attenuation map for each sample.

        By default it is found once, from an empty image on the device and in the precision of ``like``.
        """
        if "batch" not in self._results:
            self._results["batch"] = probe_batch(self, like)
        return self._results["batch"]

    @default
    def matrix_rows(self, rows: Tensor) -> Tensor:
        """``(len(rows), pixels)``, dense or sparse: these rows of the matrix, with data and image flattened.

        ``ART`` and ``MART`` go through them. By default each costs a back-projection.
        """
        if self._lists_rows:
            return self._rows(rows, self._anchor.dtype).to_torch()
        return self._dense_rows(rows, self._like())

    @default
    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        """The image for ``FBP`` and its relatives.

        Turn ``y`` into line integrals of a standard beam, and return ``invert(data, beam, grid)``, which applies the
        solver's formula and filter. Or return an inverse of your own. A projector asks its geometry.
        """
        geometry, grid = getattr(self, "geometry", None), getattr(self, "grid", None)
        if from_outside(self, "forward"):  # which may do anything with a geometry that it holds
            geometry, grid = self._inverted_by or (None, grid)
        if isinstance(geometry, Geometry) and grid is not None:
            return geometry.analytic_inverse(y, grid, invert)
        return invert(y, self, grid)  # type: ignore[arg-type]  # which knows no formula, and says so

    def held_out_shape(self) -> tuple[int, ...]:
        """The shape of the mask that holds data out for tuning. Data stay together along its axes of size one.

        A sinogram gives ``(views, 1, ...)``, and so loses whole views. By default each datum is drawn by itself.
        """
        if (inner := self._data_source()) is not None and (shape := inner.held_out_shape()) != self.range_shape:
            return shape
        geometry = next((part.geometry for part in self.modules() if hasattr(part, "geometry")), None)
        views, *others = self.range_shape
        return (views, *(1,) * len(others)) if is_sinogram(geometry) else self.range_shape

    @default
    def sum_over_processes(self, values: Tensor) -> Tensor:
        """Override it with an all-reduce if each process holds only some of the data, as in ``dr.Sharded``.

        Solvers pass every sum over the data through it, and see to the gradients. ``values`` may be changed in place.
        """
        inner = next((found for found in map(Processes, self.children()) if found.several), None)
        return values if inner is None else inner.total(values)

    @default
    def sensitivity(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        """``A.H(1)``: each pixel's weight summed over all data; in list mode, over all bins of the scanner."""
        return sensitivity_of(self, self._like(dtype, device)).clone()

    def norm(self, iterations: int = 30) -> Tensor:
        """The largest singular value, from ``iterations`` power iterations; one per sample of a batched operator."""
        return norm_of(self, self._like(), iterations).clone()

    def check(self) -> None:
        """Raise ValueError if the shapes, the batches, the transpose, or your own subsets or rows are wrong."""
        check_operator(self, precise(self._like()))

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix as a CSR tensor on the CPU, with rows and columns in flattened order."""
        every, dtype = torch.arange(math.prod(self.range_shape), device="cpu"), dtype or self._anchor.dtype
        check_matrix_size(len(every), lambda rows: sparse_rows(self, rows, dtype))
        return sparse_rows(self, every, dtype).to_torch()

    def to_image(self, x: Array, factor: int = 1) -> Tensor:
        """The image that coefficients ``x`` stand for in the projector's ``model``, sampled ``factor`` times finer."""
        x = as_tensor("x", x)
        _checks.trailing_shape("x", x, self.domain_shape)
        return sample(self._model, x, len(self.domain_shape), _checks.integer("factor", factor))

    def __matmul__(self, other: Any) -> Any:
        if not isinstance(other, LinearOperator):
            return self(other)
        composition = COMBINATIONS["composition"](self, other)
        other._check_outer(self)
        return composition

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return COMBINATIONS["sum"](self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __neg__(self) -> "LinearOperator":
        return -1.0 * self

    def __rmul__(self, weights: float | Array) -> "LinearOperator":
        return NotImplemented if isinstance(weights, LinearOperator) else COMBINATIONS["weighted"](weights, self)

    def __mul__(self, factor: float) -> "LinearOperator":
        if isinstance(factor, LinearOperator) or getattr(factor, "ndim", 0) > 0:
            raise TypeError("A * factor takes one number; write weights * A to weight the data, or A @ B to compose")
        return factor * self

    def __truediv__(self, divisor: float) -> "LinearOperator":
        return self * (1 / divisor)

    def extra_repr(self) -> str:
        return f"{self.domain_shape} -> {self.range_shape}"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_results": {}, "_handle": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _renew_handle(self)

    def _origin(self) -> tuple["LinearOperator", tuple[tuple[int, int, int], ...]]:
        """The operator that a compiled graph has a handle to, and the slices of its views that give this one."""
        return self, ()

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """On the way to a device without float64, such as MPS, angles and maps become float32."""

        def convert(tensor: Tensor) -> Tensor:
            if tensor.dtype not in (torch.float64, torch.complex128):
                return function(tensor)
            target = function(tensor.new_empty(0, dtype=torch.bool)).device
            return function(tensor.to(nearest_dtype(tensor.dtype, target)))

        return super()._apply(convert, recurse)

    def _check_input(self, name: str, x: Tensor) -> None:
        _checks.trailing_shape(name, x, self.domain_shape)

    def _check_data(self, name: str, y: Tensor) -> None:
        _checks.trailing_shape(name, y, self.range_shape)

    def _check_outer(self, outer: "LinearOperator") -> None:
        """Raise ValueError if ``outer @ self`` is a mistake, though the shapes fit."""

    def _like(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        return self._anchor.new_empty(0, dtype=dtype, device=device)

    def _data_source(self) -> "LinearOperator | None":
        """The operator inside this one whose data these are, if any."""
        inside = (part for part in walk(self)[1:] if isinstance(part, LinearOperator))
        return next((part for part in inside if part.range_shape == self.range_shape), None)

    def _sensitivity(self, like: Tensor) -> Tensor:
        if not self.lists_events:
            return self.H(like.new_ones(self.range_shape))
        if not supplies(self, "sensitivity"):
            raise NotImplementedError(
                f"{type(self).__name__} lists events, so it must define the scanner's sensitivity(dtype, device)"
            )
        return self.sensitivity(like.dtype, like.device).to(like)

    def _subset(self, views: Views) -> "LinearOperator":
        return COMBINATIONS["selection"](self, views)

    def _kept_subset(self, views: Views, build: Callable[[], "LinearOperator"]) -> "LinearOperator":
        """Solvers ask for the same slices at every call, so those are remembered."""
        if isinstance(views, slice) and can_leave_graph(self):
            return COMBINATIONS["deferred subset"](self, views)
        if isinstance(views, slice):
            return remembered(self, (views.start, views.stop, views.step), self._anchor, build)
        return build()

    def _shallow_copy(self) -> Self:
        """A copy that shares tensors and submodules, and remembers no results."""
        other = shallow_copy(self)
        other._results = {}
        return other

    def _has_complex_entries(self) -> bool:
        parts = parts_of(self).values()
        return any(t.is_complex() for t in tensors_of(self)) or any(part._has_complex_entries() for part in parts)

    @property
    def _lists_rows(self) -> bool:
        """Whether ``_rows`` is cheap."""
        return False

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        if (held := nearest_dtype(dtype, self._anchor.device)) == dtype:
            return compressed_rows(self, rows, self._like(dtype))
        return compressed_rows(self, rows, self._like(held)).to(dtype)

    def _dense_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        return back_projected_rows(self, rows, like)


def _renew_handle(module: nn.Module) -> None:
    if isinstance(module, LinearOperator):
        module._handle = handle_to(module, keep_alive=False)


RENEWALS.append(_renew_handle)


def parts_of(A: LinearOperator) -> dict[str, LinearOperator]:
    """The operators that one holds directly, by name."""
    return {name: part for name, part in A._modules.items() if isinstance(part, LinearOperator)}


def grid_of(A: LinearOperator) -> Grid | None:
    """That of its images, if the operator or one inside it knows."""
    grids = (getattr(part, "grid", None) for part in walk(A))
    return next((grid for grid in grids if isinstance(grid, Grid) and grid.shape == A.domain_shape), None)


def check_data(A: LinearOperator, y: Tensor) -> None:
    """Raise ValueError unless the data have the operator's shape."""
    A._check_data("y", y)


def is_complex(A: LinearOperator) -> bool:
    """Whether the matrix has complex entries."""
    return A._has_complex_entries()


def image_model(A: LinearOperator) -> str:
    """What the unknowns stand for: the ``model`` of ``dr.projector``."""
    return A._model


def belongs_to(A: LinearOperator, geometry: Geometry, grid: Grid) -> None:
    """Let a geometry's own operator use that geometry's ``analytic_inverse``."""
    if from_outside(geometry, "analytic_inverse"):
        A._inverted_by = geometry, grid
