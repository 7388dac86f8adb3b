"""The simultaneous algebraic methods."""

import math
from typing import Unpack

from torch import Tensor

from diffrecon._settings import Real
from diffrecon._tensors import precise, safe_divide
from diffrecon.operators import LinearOperator, can_leave_graph, outside, remembered, task
from diffrecon.solvers.algebraic.base import AlgebraicSolver, view_order
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned, check_unsigned, check_whole

_KEPT = 1 << 26  # pixels in all the views' sensitivities, beyond which each is recomputed


@task
def _inverse_lengths(A: LinearOperator, like: Tensor) -> Tensor:
    if can_leave_graph(A):
        return outside("_inverse_lengths", A, [like.new_empty(0)], (), (*A.own_batch(like), *A.range_shape), like.dtype)

    def compute() -> Tensor:
        return safe_divide(like.new_ones(()), A(like.new_ones(A.domain_shape)), len(A.range_shape))

    return remembered(A, "row weights", like, compute)


def _row_weights(problem: Problem) -> Tensor:
    return problem.once("row weights", lambda: problem.weighted(_inverse_lengths(problem.A, problem.y)))


def _column_sums(problem: Problem) -> Tensor:
    if problem.weights is None:
        return problem.sensitivity
    return problem.once("columns", lambda: problem.A.H(problem.weighted(problem.y.new_ones(problem.A.range_shape))))


def _correction(x: Tensor, problem: Problem, sensitivity: Tensor) -> Tensor:
    residual = (problem.y - problem.expected(x)) * _row_weights(problem)
    return safe_divide(problem.A.H(residual), sensitivity, problem.ndim)


class SIRT(AlgebraicSolver):
    """``x ← x + λ · Aᵀ((y - Ax) / A1) / Aᵀ1``, with all rays at once.

    Gilbert, J. Theor. Biol. 36, 105 (1972). It converges to least squares weighted by the rays' inverse lengths, times
    a call's weights.

    Args:
        iterations: How many steps to take.
        relaxation: ``λ``, between 0 and 2.
        nonnegative: Clip the image at zero after each step.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.SIRT(iterations=1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    def __init__(
        self, iterations: int, relaxation: Real = 1.0, nonnegative: bool = False, **options: Unpack[LoopOptions]
    ) -> None:
        super().__init__(iterations, relaxation, nonnegative=nonnegative, **options)

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("SIRT", problem)
        check_unsigned("SIRT", problem)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        return self._clip(x + self.relaxation(problem.iteration) * _correction(x, problem, _column_sums(problem)))

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        return problem.data_sum(_row_weights(problem) * precise(problem.y - problem.expected(x)) ** 2) / 2


class SART(AlgebraicSolver):
    """The step of ``SIRT``, for one view after another.

    Andersen and Kak, Ultrason. Imaging 6, 81 (1984).

    Args:
        iterations: Sweeps over all views.
        relaxation: Between 0 and 2. Noisy data want 0.1 to 0.5.
        order: Of the views: ``"sequential"``, ``"spread"`` or ``"random"``, as in ``ART``.
        nonnegative: Clip the image at zero after each view.
        seed: For the random order.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.SART(iterations=1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    def check(self, problem: Problem) -> None:
        check_binned("SART", problem)
        check_whole("SART", problem)
        check_unsigned("SART", problem)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        views = problem.subsets(problem.A.range_shape[0])
        small = len(views) * math.prod(problem.A.domain_shape) <= _KEPT
        for k in view_order(self.order, len(views), self.seed + problem.iteration):
            view = views[k]
            sensitivity = view.sensitivity if small else view.A.H(view.y.new_ones(view.A.range_shape))
            x = self._clip(x + self.relaxation(problem.iteration) * _correction(x, view, sensitivity))
        return x
