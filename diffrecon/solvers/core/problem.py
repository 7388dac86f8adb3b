"""One call's data, operator and derived quantities."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._tensors import Array, as_tensor, last, match, negligible, precise, root, square, take_views
from diffrecon.operators import (
    LinearOperator,
    Map,
    Processes,
    any_from_outside,
    check_data,
    has_normal_map,
    image_model,
    is_complex,
    norm_of,
    sensitivity_of,
    temporal_basis,
)
from diffrecon.priors import GivenGuide, Guide, check_guide, images_of
from diffrecon.solvers.core.units import unit_near

T = TypeVar("T")


class Problem:
    """The model ``y ≈ A(x) + background``, as a solver's ``step`` sees it.

    Attributes:
        y: The data, ``(..., *A.range_shape)``.
        A: The operator.
        background: A known additive term, or None.
        guide: The side image ``(..., *A.domain_shape)``, a tuple of several, or None.
        weights: Each datum's inverse variance, or None. Only a solver whose ``takes_weights`` is true gets any.
        iteration: The step being taken, from 0. Pass it to settings and priors.
        ndim: How many trailing axes make one image.
        data_ndim: How many trailing axes make one scan.

    Example:
        >>> problem = dr.solvers.Problem(torch.ones(5, 2), dr.MatrixOperator(torch.eye(2)))
        >>> problem.data_sum(problem.y).shape
        torch.Size([5])
    """

    def __init__(
        self,
        y: Tensor,
        A: LinearOperator,
        background: Tensor | None = None,
        guide: Guide | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.y, self.A, self.background, self.guide, self.weights = y, A, background, guide, weights
        self.ndim, self.data_ndim = len(A.domain_shape), len(A.range_shape)
        self.iteration = 0
        self._processes = Processes(A)
        self._memory: dict[Any, Any] = {}
        self._subsets: list[Problem] = []  # the latest that were asked for
        self._events_of: tuple[Problem, float] | None = None  # for some of a list's events: the whole, and their share
        self._warnings: dict[str, Tensor] = {}
        self._verdicts: dict[Any, Any] = {}  # what was read from the data, and has no graph

    def expected(self, x: Tensor) -> Tensor:
        """The data that ``x`` predicts."""
        return with_background(self.A(x), self)

    @property
    def net(self) -> Tensor:
        """The data less the background."""
        return self.y if self.background is None else self.y - self.background

    @property
    def whitened(self) -> "Problem":
        """The same problem with even noise, and so no weights: each datum and its row times its weight's root."""
        if (weights := self.weights) is None:
            return self
        even = self.once("whitened", lambda: Problem(*self._scaled(root(weights)), self.guide))
        even.iteration, even._warnings = self.iteration, self._warnings
        return even

    def _scaled(self, factors: Tensor) -> tuple[Tensor, LinearOperator, Tensor | None]:
        return (
            factors * self.y,
            scaled_rows(factors, self.A),
            None if self.background is None else factors * self.background,
        )

    @property
    def _normal(self) -> Map | None:
        """``x ↦ AᴴWAx``, if the operator has a quicker way than the pair."""
        return self.once("normal", lambda: self.A.normal_map(self.weights)) if has_normal_map(self.A) else None

    def _slope(self, x: Tensor) -> Tensor:
        """The gradient of ``misfit``."""
        if (normal := self._normal) is None:
            return self.A.H(self.weighted(self.expected(x) - self.y))
        return normal(x) - self.once("back-projection", lambda: self.A.H(self.weighted(self.net)))

    def weighted(self, values: Tensor) -> Tensor:
        """Data times their weights, if there are any."""
        return values if self.weights is None else self.weights * values

    def misfit(self, x: Tensor) -> Tensor:
        """``Σ weights · |y - expected|² / 2`` for each sample."""
        return self.data_sum(self.weighted(square(precise(self.y - self.expected(x))))) / 2

    @property
    def sensitivity(self) -> Tensor:
        """``A.H(1)``; in list mode, that of the whole scanner."""
        return self.once("sensitivity", self._whole_sensitivity)

    def _whole_sensitivity(self) -> Tensor:
        if self._events_of is not None:
            whole, share = self._events_of
            return share * whole.once("scanner", lambda: sensitivity_of(whole.A, whole.y.real))
        if not self._subsets:
            return sensitivity_of(self.A, self.y.real)
        # A solver needs these anyway, so with a new operator in each batch their sum saves a projector pair.
        first, *others = (subset.sensitivity for subset in self._subsets)
        return sum(others, first)

    @property
    def norm(self) -> Tensor:
        """The operator's largest singular value."""
        return self.once("norm", lambda: norm_of(self.A, self.y.real))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The axes that count the samples: those of the data, the operator and all that comes with them, broadcast."""
        shapes = [t.shape[: -self.data_ndim] for t in (self.y, self.background, self.weights) if t is not None]
        shapes += [image.shape[: -self.ndim] for image in images_of(self.guide)]
        return tuple(torch.broadcast_shapes(self.A.own_batch(self.y), *shapes))

    def backprojected_ratio(self, expected: Tensor) -> Tensor:
        """``A.H(y / expected)``, the heart of every EM method."""
        floor = negligible(expected, self.data_ndim)
        return self.A.H(elementwise(_ratio, self.data_ndim, expected, self.y, floor))

    def subsets(self, count: int) -> list["Problem"]:
        """Problems for ``count`` ordered subsets. Usually subset k holds views k, k + count, ..."""
        if count == 1:
            return [self]
        self._subsets = self.once(("subsets", count), lambda: [self._subset(count, k) for k in range(count)])
        return self._subsets

    def _subset(self, count: int, k: int) -> "Problem":
        if count == 1:
            return self
        views = self.once(("views", count), lambda: _divided_views(self.A, count))
        return self.once(("subset", count, k), lambda: part_of(self, views[k]))

    def image_sum(self, x: Tensor) -> Tensor:
        """The sum over each image's pixels, from ``(..., *image)`` to ``(...)``."""
        return x.sum(last(self.ndim))

    def data_sum(self, y: Tensor) -> Tensor:
        """The sum over each scan's data, also across a sharded operator's processes, with shape ``(...)``."""
        return self._processes.total(y.sum(last(self.data_ndim)))

    def image_norm(self, x: Tensor) -> Tensor:
        """One Euclidean norm for each sample."""
        unit = self._image_unit(x)
        return unit * root(self.image_sum(square(x / self.per_image(unit))))

    def _image_unit(self, x: Tensor) -> Tensor:
        """For each sample, about its mean magnitude."""
        return unit_near(x.detach().abs().mean(last(self.ndim)))

    def _data_unit(self, y: Tensor) -> Tensor:
        """Likewise, and the same in every process."""
        return unit_near(self._processes.total(y.detach().abs().mean(last(self.data_ndim))))

    def log_likelihood(self, x: Tensor) -> Tensor:
        """``Σ y log(expected) - Σ sensitivity · x``: each sample's Poisson log-likelihood, up to a constant."""
        expected = precise(self.expected(x))
        logs = torch.where(expected > 0, expected, 1).log()
        return self.data_sum(self.y * logs) - self.image_sum(self.sensitivity * precise(x))

    def per_image(self, values: Tensor) -> Tensor:
        """One number for each sample, shaped to broadcast against images."""
        return values[..., *(None,) * self.ndim]

    def per_data(self, values: Tensor) -> Tensor:
        """One number for each sample, shaped to broadcast against data."""
        return self._processes.share(values)[..., *(None,) * self.data_ndim]

    def once(self, key: Any, compute: Callable[[], T]) -> T:
        """The result of ``compute()``, which runs only the first time that a solver's call asks for this ``key``."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def warn(self, where: Tensor, message: str) -> None:
        """Warn at the end of the run if ``where`` was ever true. The loop does not wait on the device for it."""
        self._warnings[message] = where.any() | self._warnings.get(message, False)

    def _fresh(self, keep: bool = False) -> "Problem":
        """The same problem with its own memory, so that results with and without a graph never mix."""
        given = self.y, self.A, self.background, self.guide, self.weights
        other = self.once("twin", self._fresh) if keep else Problem(*given)
        other.iteration, other._verdicts = self.iteration, self._verdicts
        return other

    def _issue_warnings(self) -> None:
        for message, happened in self._warnings.items():
            if _checks.checkable(happened) and happened:
                _checks.warn(message, RuntimeWarning)
        self._warnings.clear()


def _ratio(expected: Tensor, y: Tensor, floor: Tensor) -> Tensor:
    return y / torch.where(expected > floor, expected, torch.inf)


def scaled_rows(factors: Tensor, A: LinearOperator) -> LinearOperator:
    """``factors * A``, which the compiler would take for a product of two tensors."""
    return A.__rmul__(factors)


def with_background(trues: Tensor, problem: Problem) -> Tensor:
    return trues if problem.background is None else trues + problem.background


def part_of(problem: Problem, views: slice | Tensor) -> Problem:
    """The problem of some views only."""
    y = take_views(problem.y, views, problem.data_ndim)
    background, weights = (
        t if t is None else take_views(t, views, problem.data_ndim) for t in (problem.background, problem.weights)
    )
    part = Problem(y, problem.A.subset(views), background, problem.guide, weights)
    if problem.A.lists_events and any_from_outside(problem.A, "subset"):  # which knows the whole scanner's sensitivity
        part._events_of = problem, part.A.range_shape[0] / max(problem.A.range_shape[0], 1)
    return part


def _divided_views(A: LinearOperator, count: int) -> list[slice]:
    parts = A.divide_views(count)
    if any_from_outside(A, "divide_views") and not Processes(A).several:
        every = torch.arange(A.range_shape[0], device="cpu")
        chosen = [every[views] for views in parts]
        if len(chosen) != count or not all(map(len, chosen)) or len(torch.cat(chosen).unique()) != len(every):
            raise ValueError(
                f"divide_views({count}) must give {count} subsets that are not empty and together hold all "
                f"{len(every)} views, got subsets of {[len(views) for views in chosen]} views"
            )
    return parts


def pose(
    y: Array,
    A: LinearOperator,
    background: Array | float | None,
    guide: GivenGuide = None,
    weights: Array | float | None = None,
) -> Problem:
    """A problem from a user's arguments, checked."""
    if not isinstance(A, LinearOperator):
        raise TypeError(
            f"A must be an operator, got {type(A).__name__}; call solver(y, A) with A from "
            "dr.projector(geometry, grid) or dr.MatrixOperator(matrix)"
        )
    y = as_tensor("y", y)
    check_data(A, y)
    if weights is not None:
        weights = _checked_weights(weights, y, A)
        y = torch.where((weights > 0) | y.isfinite(), y, 0)  # a datum that is left out may be anything
    _checks.finite("y", y)
    y = y.to(torch.promote_types(y.dtype, torch.complex64)) if is_complex(A) else y
    extra = None
    if background is not None:
        extra = match(as_tensor("background", background), y)
        check_broadcast("background", extra.shape, y.shape)
        _checks.finite("background", extra)
    problem = Problem(y, A, extra, check_guide(guide, A.domain_shape, y), weights)
    batches = {"y": y.shape[: -problem.data_ndim], "the operator": A.own_batch(y)}
    for name, given in (("background", extra), ("weights", weights)):
        if given is not None:
            batches[name] = given.shape[: -problem.data_ndim]
    for k, image in enumerate(images_of(problem.guide)):
        batches[f"guide {k + 1}" if k else "guide"] = image.shape[: -problem.ndim]
    _checks.batches(batches)
    return problem


def _checked_weights(given: Array | float, y: Tensor, A: LinearOperator) -> Tensor:
    weights, axes = match(as_tensor("weights", given), y), len(A.range_shape)
    if weights.is_complex():
        raise ValueError("weights must be real inverse variances, got complex ones")
    check_broadcast("weights", weights.shape, y.shape)
    _checks.broadcasts("weights", weights, A.range_shape)
    _checks.batches({"y": y.shape[:-axes], "weights": weights.shape[:-axes]})
    _checks.finite("weights", weights)
    _checks.non_negative("weights", weights, "they are inverse variances")
    is_for_all_views = weights.ndim < axes or weights.shape[-axes] < A.range_shape[0]
    return Processes(A).share(weights) if is_for_all_views else weights


def check_broadcast(name: str, shape: tuple[int, ...], other: tuple[int, ...]) -> None:
    if any(a != b and 1 not in (a, b) for a, b in zip(shape[::-1], other[::-1])):
        raise ValueError(f"{name} must broadcast against shape {tuple(other)} from y, got {tuple(shape)}")


def check_binned(method: str, problem: Problem) -> None:
    if problem.A.lists_events:
        raise ValueError(f"{method} needs binned data, got list-mode events; use OSEM, or the events' histogram()")


def check_unsigned(method: str, problem: Problem) -> None:
    """Methods that divide by sums of the matrix need its entries to be real and not negative."""
    if problem.y.is_complex() or is_complex(problem.A):
        raise ValueError(f"{method} needs real data, got complex ones; for MRI use CGLS or LeastSquaresTV")
    if (basis := temporal_basis(problem.A)) is not None:
        _checks.non_negative("basis", basis, f"{method} needs a matrix without negative entries; use CGLS")
    if image_model(problem.A) == "biquadratic":
        raise ValueError(
            f"{method} needs a matrix without negative entries, got the biquadratic model; use ART or CGLS"
        )


def check_whole(method: str, problem: Problem) -> None:
    if problem._processes.several:
        raise ValueError(f"{method} needs all views in one process, got a sharded operator; use SIRT, CGLS or OSEM")
