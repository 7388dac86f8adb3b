"""Gradient descent on least squares, plain or with the ramp filter."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting, varies
from diffrecon._tensors import precise, safe_divide
from diffrecon.operators import (
    LinearOperator,
    can_leave_graph,
    is_complex,
    largest_eigenvalue,
    outside,
    remembered,
    task,
)
from diffrecon.solvers.algebraic.base import check_clipping
from diffrecon.solvers.analytic.filters import WINDOWS, ramp_filter
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned

_POWER_STEPS = 30  # as for an operator's norm; they fall short of the largest gain by up to a tenth
_SAFE = 1.8  # so up to this relaxation, repeated steps converge


def _filtered(y: Tensor, window: str | None) -> Tensor:
    if window is None:
        return y
    if y.is_complex():
        return torch.complex(_filtered(y.real, window), _filtered(y.imag, window))
    return ramp_filter(y, 1.0, window, 1.0, margin=0)


@task
def _filtered_gain(A: LinearOperator, like: Tensor, window: str) -> Tensor:
    """``‖AᴴFA‖``."""
    if can_leave_graph(A):
        return outside("_filtered_gain", A, [like.new_empty(0)], (window,), A.own_batch(like), like.dtype)

    def compute() -> Tensor:
        return largest_eigenvalue(lambda x: A.H(_filtered(A(x), window)), A.domain_shape, like, _POWER_STEPS)

    return remembered(A, ("filtered gain", window), like, compute)


class Landweber(IterativeSolver):
    """``x ← x + λ · AᴴF(y - Ax) / ‖AᴴFA‖``, where ``F`` is the ramp filter or nothing.

    Landweber, Am. J. Math. 73, 615 (1951). With a filter, each step adds something like the FBP of the residual, so
    fine detail comes as soon as coarse. Unlike FBP it needs no formula, and converges for any set of views.

    Args:
        iterations: How many steps to take.
        relaxation: ``λ``, between 0 and 2. The norm is an estimate, which may be a tenth too low. To leave room
            for that, a step that is repeated takes at most 1.8.
        filter: A window of ``FBP``, for data whose last axis is a row of detector bins. ``None`` suits any operator.
        nonnegative: Clip the image at zero after each step.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.Landweber(iterations=1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2))).round(decimals=3)
        tensor([1., 3.])
    """

    def __init__(
        self,
        iterations: int,
        relaxation: Real = 1.0,
        filter: str | None = None,
        nonnegative: bool = False,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.relaxation = Setting("relaxation", relaxation, high=2)
        self.filter = _checks.choice("filter", filter, (*WINDOWS, None))
        self.nonnegative = nonnegative

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("Landweber", problem)
        check_clipping(self.nonnegative, problem)
        if self.filter is not None and (is_complex(problem.A) or problem.data_ndim < 2):
            raise ValueError(f"filter={self.filter!r} needs views with rows of detector bins; pass filter=None")

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        problem = problem.whitened
        descent = problem.A.H(_filtered(problem.y - problem.expected(x), self.filter))
        length = safe_divide(self._relaxation(x, problem), self._gain(problem))
        return self._admit(x + problem.per_image(length) * descent, x, problem)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        problem = problem.whitened
        residual = problem.y - problem.expected(x)
        return problem.data_sum((precise(residual).conj() * _filtered(residual, self.filter)).real) / 2

    def _relaxation(self, x: Tensor, problem: Problem) -> Tensor:
        """Only a repeated step can diverge: not the first, nor one with a length of its own."""
        relaxation = x.real.new_ones(()) * self.relaxation(problem.iteration)
        return relaxation if problem.iteration == 0 or varies(self.relaxation) else relaxation.clamp_max(_SAFE)

    def _gain(self, problem: Problem) -> Tensor:
        if self.filter is None:
            return problem.norm**2
        return problem.once(("gain", self.filter), lambda: _filtered_gain(problem.A, problem.y.real, self.filter))

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return x.clamp_min(0) if self.nonnegative else x
