"""Kernel EM."""

from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._modules import hold
from diffrecon._settings import Real, Setting, varies
from diffrecon._tensors import significant
from diffrecon.operators import LinearOperator
from diffrecon.priors import (
    GivenSpacing,
    Guided,
    Likeness,
    Shift,
    check_spacing,
    check_window,
    distance,
    opposite,
    stacked,
    window,
)
from diffrecon.solvers.core.layout import layout_of
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import PoissonSolver, multiplied
from diffrecon.solvers.em.merging import Update, updates

State = tuple[Tensor, Tensor]  # the image and its coefficients

_NEGLIGIBLE = 80.0  # squared deviations; smaller weights would turn subnormal, which processors are slow at


def _moved(x: Tensor, shift: Shift) -> Tensor:
    """For each pixel, the value at this shift from it; zero beyond the edges."""
    wider = pad(x, [side for step in reversed(shift) for side in (max(-step, 0), max(step, 0))])
    return pad(wider, [side for step in reversed(shift) for side in (-max(step, 0), -max(-step, 0))])


class _Kernel(LinearOperator):
    """Each pixel becomes a weighted mean of its window. ``weights`` is ``(shifts, ..., *image)``."""

    weights: Tensor

    def __init__(self, shape: tuple[int, ...], shifts: list[Shift], weights: Tensor) -> None:
        super().__init__(shape, shape)
        self.shifts = shifts
        hold(self, "weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        terms = (weight * _moved(x, shift) for shift, weight in zip(self.shifts, self.weights))
        return sum(terms, x.new_zeros(()))

    def adjoint(self, y: Tensor) -> Tensor:
        terms = (_moved(weight * y, opposite(shift)) for shift, weight in zip(self.shifts, self.weights))
        return sum(terms, y.new_zeros(()))

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return tuple(self.weights.shape[1 : -len(self.domain_shape)])


class KernelEM(Guided, PoissonSolver):
    """The image is ``x = Kα`` for a kernel ``K`` from the guide, and EM finds the coefficients ``α``.

    Wang and Qi, IEEE Trans. Med. Imaging 34, 61 (2015). For each pixel ``k`` in a window around ``j``, itself included,
    ``K_jk ∝ exp(-(g_j - g_k)² / (2 sigma²) - distance² / (2 reach²))``, and each row sums to one. The guide ``g``
    counts in units of its standard deviation. Call it with ``guide=``. An ``init`` starts the coefficients.

    Args:
        iterations: Passes over all subsets.
        subsets: As for ``OSEM``.
        sigma: The difference in the guide at which pixels begin to count as unlike.
        reach: The distance at which a neighbour's weight begins to fall. By default it does not.
        nearest: Keep only this many neighbours of each pixel, the most alike. By default all.
        size: The window's width in pixels. By default 5 in 2D and 3 in 3D.
        spacing: As for ``dr.priors.Gibbs``. It gives ``reach`` its unit.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.MatrixOperator(torch.eye(4), domain_shape=(1, 4))
        >>> dr.KernelEM(5)(torch.tensor([1.0, 3.0, 8.0, 10.0]), A, guide=torch.tensor([[0.0, 0.0, 1.0, 1.0]]))
        tensor([[2., 2., 9., 9.]])
    """

    _restarts = False

    def __init__(
        self,
        iterations: int,
        subsets: int = 1,
        sigma: Real = 0.25,
        reach: Real | None = None,
        nearest: int | None = None,
        size: int | None = None,
        spacing: GivenSpacing = None,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.subsets = _checks.integer("subsets", subsets)
        self.sigma = Setting("sigma", sigma)
        self.reach = None if reach is None else Setting("reach", reach)
        self.nearest = None if nearest is None else _checks.integer("nearest", nearest)
        self.size, self.spacing = check_window(size), check_spacing(spacing)
        if spacing is not None and reach is None and nearest is None:
            raise ValueError("spacing has no effect without reach or nearest; give one of them, or leave it out")

    def takes_guide(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.guide is None:
            raise ValueError("KernelEM needs a guide; pass guide=, or use OSEM")
        problem.subsets(self.subsets)

    def start(self, x: Tensor, problem: Problem) -> State:
        kernel = problem.once(self._key(problem), lambda: self._kernel(problem))
        coefficients = x * significant(kernel.H(problem.sensitivity), problem.ndim)
        return kernel(coefficients), coefficients

    def step(self, state: State, problem: Problem) -> State:
        kernel, coefficients = problem.once(self._key(problem), lambda: self._kernel(problem)), state[1]
        for update in updates(problem, self.subsets):
            coefficients = self._update(coefficients, kernel, update)
        return kernel(coefficients), coefficients

    def _update(self, coefficients: Tensor, kernel: _Kernel, update: Update) -> Tensor:
        """The EM step with the operator ``AK``."""
        problem, ratios = update.problem, kernel.H(update.ratios(kernel(coefficients)))
        sensitivity = update.once(self._key(problem), lambda: kernel.H(update.sensitivity))
        seen = significant(sensitivity, problem.ndim)
        return elementwise(multiplied, problem.ndim, coefficients, ratios, sensitivity, seen)

    def _key(self, problem: Problem) -> Any:
        """All iterations share one kernel, unless the settings change."""
        changes = any(setting is not None and varies(setting) for setting in (self.sigma, self.reach))
        return self, problem.iteration if changes else None

    def _kernel(self, problem: Problem) -> _Kernel:
        assert problem.guide is not None
        layout = layout_of(problem.A)
        ndim = layout.axes or problem.ndim  # a window holds no other coefficient of a basis
        spacing = layout.spacing(self.spacing, ndim)
        likeness, shifts = Likeness(stacked(problem.guide), ndim), window(ndim, self.size, spacing)
        chosen = None if self.nearest is None else likeness.choose(shifts, self.nearest)
        weights = [torch.ones_like(likeness.guides[0])]
        for shift in shifts:
            gap = likeness.gap(shift)
            counts = gap.isfinite() if chosen is None else chosen[shift]
            exponent = torch.where(counts, gap, 0) / self.sigma(problem.iteration) ** 2
            if self.reach is not None:
                exponent = exponent + (distance(shift, spacing) / self.reach(problem.iteration)) ** 2
            weights.append(torch.exp(-exponent.clamp_max(_NEGLIGIBLE) / 2) * counts)
        rows = torch.stack(weights)
        return _Kernel(problem.A.domain_shape, [(0,) * ndim, *shifts], rows / rows.sum(0))
