"""The operator interface."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks, _torch
from diffrecon._modules import walk
from diffrecon._tensors import Array, as_tensor, exact, match, precise
from diffrecon.geometry import Geometry, Grid, Invert
from diffrecon.operators.compiling.outside import apply_outside, can_leave_graph
from diffrecon.operators.core.hooks import from_outside, overrides
from diffrecon.operators.core.memory import norm_of
from diffrecon.operators.core.module import COMBINATIONS, renew_handle
from diffrecon.operators.core.processes import Shardable
from diffrecon.operators.core.replacing import Replaceable
from diffrecon.operators.core.rows import WithRows
from diffrecon.operators.core.self_check import check_operator
from diffrecon.operators.core.transpose import autograd_transpose
from diffrecon.operators.core.views import WithViews
from diffrecon.operators.rays.basis import sample

Map = Callable[[Tensor], Tensor]


class LinearOperator(WithViews, WithRows, Replaceable, Shardable):
    """A linear map with an exact transpose: ``A(x)`` and ``A.H(y)``. Any leading dimensions are a batch.

    Subclass it with ``forward``, and the transpose, the solvers, subsets and algebra (``A @ B``, ``A + B``,
    ``weights * A``) follow. Define ``adjoint`` too if ``forward`` is not plain torch, or to halve the transpose's cost.

    Solvers know an operator only through its public methods. Each of ``subset``, ``own_batch``, ``matrix_rows``,
    ``normal_map``, ``analytic_inverse``, ``held_out_shape``, ``divide_views`` and ``sum_over_processes`` has a default,
    which you may override with a faster or a truer answer.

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
    _inverted_by: tuple[Geometry, Grid] | None = None  # the geometry whose ``own_operator`` this is
    _input = "x"  # its name in messages
    _model = "joseph"  # what the unknowns stand for
    _is_unsigned = False  # whether its entries are lengths, or other values that cannot be negative
    _is_opaque = False  # whether such a graph should call it as one step, since it works tables out when called

    def __init__(self, domain_shape: Sequence[int], range_shape: Sequence[int]) -> None:
        super().__init__()
        self.domain_shape = tuple(_checks.integer("each size in domain_shape", n) for n in domain_shape)
        self.range_shape = tuple(_checks.integer("each size in range_shape", n, 0) for n in range_shape)
        self.register_buffer("_anchor", torch.empty(0), persistent=False)  # follows .to()
        self._results: dict[Any, Any] = {}
        renew_handle(self)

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
        if _torch.any_autocast() or torch.is_autocast_enabled("cpu"):
            with exact(x):
                result = super().__call__(x)
        else:
            result = super().__call__(x)
        batch = x.shape[: -len(self.domain_shape)]
        if batch and result.shape[: -len(self.range_shape)] != batch:
            _checks.batches({name: batch, "the operator": self.own_batch(x)})
        return result

    @property
    def H(self) -> "LinearOperator":
        """The conjugate transpose, as an operator."""
        return COMBINATIONS["adjoint"](self)

    def normal_map(self, weights: Tensor | None = None) -> Map:
        """The function ``x ↦ A.H(weights * A(x))``, for real weights that are not negative.

        Override it if that has a quicker form, and conjugate gradients and ``FISTA`` use it in place of the pair.
        """
        return lambda x: self.H(self(x) if weights is None else match(weights, x) * self(x))

    def _has_normal_map(self) -> bool:
        return overrides(type(self), LinearOperator, "normal_map")

    def _squared_norm_bound(self, weights: Tensor | None, like: Tensor) -> Tensor | None:
        """For each sample, a close upper bound on that map's norm, if one costs less than power iterations."""
        return None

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

    def norm(self, iterations: int = 30) -> Tensor:
        """The largest singular value, from ``iterations`` power iterations; one per sample of a batched operator."""
        return norm_of(self, self._like(), iterations).clone()

    def check(self) -> None:
        """Raise ValueError if the shapes, the batches, the transpose, or your own subsets or rows are wrong."""
        check_operator(self, precise(self._like()))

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

    def _check_input(self, name: str, x: Tensor) -> None:
        _checks.trailing_shape(name, x, self.domain_shape)

    def _check_data(self, name: str, y: Tensor) -> None:
        _checks.trailing_shape(name, y, self.range_shape)

    def _check_outer(self, outer: "LinearOperator") -> None:
        """Raise ValueError if ``outer @ self`` is a mistake, though the shapes fit."""


def grid_of(A: LinearOperator) -> Grid | None:
    """That of its images, if the operator or one inside it knows."""
    grids = (getattr(part, "grid", None) for part in walk(A))
    return next((grid for grid in grids if isinstance(grid, Grid) and grid.shape == A.domain_shape), None)


def check_data(A: LinearOperator, y: Tensor) -> None:
    """Raise ValueError unless the data have the operator's shape."""
    A._check_data("y", y)


def is_unsigned(A: LinearOperator) -> bool:
    """Whether it is certain that the matrix has no negative entry, as for a scanner's projector."""
    return A._is_unsigned and A._model != "biquadratic" and not from_outside(A, "forward")


def has_normal_map(A: LinearOperator) -> bool:
    """Whether ``A.normal_map`` is quicker than the pair."""
    return A._has_normal_map()


def squared_norm_bound(A: LinearOperator, weights: Tensor | None, like: Tensor) -> Tensor | None:
    return A._squared_norm_bound(weights, like)


def is_complex(A: LinearOperator) -> bool:
    """Whether the matrix has complex entries."""
    return A._has_complex_entries()


def image_model(A: LinearOperator) -> str:
    """What the unknowns stand for: the ``model`` of ``dr.projector``."""
    return A._model
