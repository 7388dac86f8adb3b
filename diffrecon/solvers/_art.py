"""The algebraic reconstruction technique."""

import math
from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon.solvers._loop import IterativeSolver, LoopOptions
from diffrecon.solvers._orders import ORDERS, visit
from diffrecon.solvers._problem import Problem
from diffrecon.solvers._sweep import sweep

_PROBE_LIMIT = 2e9  # rows times the size of one back-projection


def check_rows(method: str, problem: Problem) -> None:
    rows, pixels = math.prod(problem.A.range_shape), math.prod(problem.A.domain_shape)
    if not problem.A._lists_rows and rows * max(rows, pixels) > _PROBE_LIMIT:
        raise ValueError(
            f"{method} works row by row, and this operator would take {rows:,} back-projections to list its rows; "
            "use OSEM, which works view by view"
        )


class ART(IterativeSolver):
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

    def __init__(
        self,
        iterations: int,
        relaxation: Real = 1.0,
        order: str = "sequential",
        nonnegative: bool = False,
        seed: int = 0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.relaxation = Setting("relaxation", relaxation, high=2)
        self.order = _checks.choice("order", order, ORDERS)
        self.nonnegative, self.seed = nonnegative, _checks.integer("seed", seed, 0)

    def check(self, problem: Problem) -> None:
        check_rows("ART", problem)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        views, *others = problem.A.range_shape
        rays = visit(self.order, views, math.prod(others), self.seed + problem.iteration)
        relaxation = torch.as_tensor(self.relaxation(problem.iteration), dtype=x.real.dtype, device=x.device)
        y = problem.net.flatten(-problem.data_ndim)
        x = sweep(x.flatten(-problem.ndim), y, relaxation, problem.A, rays).reshape(x.shape)
        return x.clamp_min(0) if self.nonnegative else x
