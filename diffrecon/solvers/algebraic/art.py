"""The algebraic reconstruction technique."""

import math

from torch import Tensor

from diffrecon.operators import LinearOperator, lists_rows, task
from diffrecon.solvers.algebraic.base import AlgebraicSolver, all_rays, check_clipping
from diffrecon.solvers.algebraic.sweep import sweep
from diffrecon.solvers.core.problem import Problem, check_binned, check_whole

_PROBE_LIMIT = 2e9  # rows times the size of one back-projection


def check_rows(method: str, problem: Problem) -> None:
    check_binned(method, problem)
    check_whole(method, problem)
    rows, pixels = math.prod(problem.A.range_shape), math.prod(problem.A.domain_shape)
    if not lists_rows(problem.A) and rows * max(rows, pixels) > _PROBE_LIMIT:
        raise ValueError(
            f"{method} works row by row, and this operator would take {rows:,} back-projections to list its rows; "
            "use CGLS or SART"
        )


class ART(AlgebraicSolver):
    """``x ← x + λ · (y_i - a_i·x) / ‖a_i‖² · a_i``, for one row ``a_i`` after another.

    Kaczmarz, Bull. Acad. Polon. Sci. Lett. A 35, 355 (1937); Gordon, Bender and Herman, J. Theor. Biol. 29, 471
    (1970).

    Args:
        iterations: Sweeps over all rays.
        relaxation: ``λ``, between 0 and 2. Noisy data want 0.05 to 0.3.
        order: ``"sequential"``; ``"spread"``, which puts successive views far apart and converges much sooner; or
            ``"random"``, a new shuffle of the rays in each sweep.
        nonnegative: Clip the image at zero after each sweep.
        seed: For the random order.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.ART(iterations=1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    def check(self, problem: Problem) -> None:
        check_rows("ART", problem)
        check_clipping(self.nonnegative, problem)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        return self._clip(self._sweep("_additive_sweep", x, problem.net, problem))


@task
def _additive_sweep(A: LinearOperator, x: Tensor, y: Tensor, relaxation: Tensor, order: str, seed: int) -> Tensor:
    return sweep(x, y, relaxation, A, all_rays(A, order, seed))
