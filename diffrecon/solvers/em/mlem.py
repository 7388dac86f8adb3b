"""Maximum-likelihood expectation maximisation."""

from typing import Unpack

from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import safe_divide
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import PoissonSolver, divide_where_seen, em_update, lengthened
from diffrecon.solvers.em.merging import updates


class MLEM(PoissonSolver):
    """``x ← x · Aᵀ(y / (Ax + b)) / Aᵀ1``.

    Shepp and Vardi, IEEE Trans. Med. Imaging 1, 113 (1982). No iteration lowers the Poisson likelihood, and without a
    background each keeps ``Σ sensitivity · x = Σ y``.

    Args:
        iterations: How many steps to take. Noise grows with them.
        relaxation: Take this multiple of each correction, or as much of it as keeps the image positive. Up to about
            2 speeds the first iterations; above 1, the likelihood may fall.
        exponent: Raise each pixel's factor to this power, and keep the counts (Tanaka, IEEE Trans. Med. Imaging 6, 98,
            1987). No pixel limits this kind of step, so it is the one to learn.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.MLEM(iterations=1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    def __init__(
        self, iterations: int, relaxation: Real = 1.0, exponent: Real = 1.0, **options: Unpack[LoopOptions]
    ) -> None:
        super().__init__(iterations, **options)
        self.relaxation, self.exponent = Setting("relaxation", relaxation), Setting("exponent", exponent)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        ratio = safe_divide(problem.y, problem.expected(x), problem.data_ndim)
        factor = divide_where_seen(problem.A.H(ratio), problem.sensitivity, problem)
        settings = self.relaxation(problem.iteration), self.exponent(problem.iteration)
        return x * lengthened(factor, x, problem.sensitivity, problem, *settings)


class OSEM(PoissonSolver):
    """The MLEM step on each of several interleaved subsets of the views in turn.

    Hudson and Larkin, IEEE Trans. Med. Imaging 13, 601 (1994). An iteration gains about as much as ``subsets`` of
    MLEM's, but with noise it ends in a cycle, not at the maximum.

    A subset without a count on a pixel's rays would erase that pixel. So for each sample with too few counts, subsets
    are merged, and an iteration goes through them several times. It keeps its number of updates, and takes longer.

    Args:
        iterations: Passes over all subsets.
        subsets: Subset ``k`` holds views ``k, k + subsets, ...``.
        relaxation, exponent: As for ``MLEM``.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.OSEM(iterations=1, subsets=2)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    def __init__(
        self,
        iterations: int,
        subsets: int,
        relaxation: Real = 1.0,
        exponent: Real = 1.0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.subsets = _checks.integer("subsets", subsets)
        self.relaxation, self.exponent = Setting("relaxation", relaxation), Setting("exponent", exponent)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        problem.subsets(self.subsets)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        for update in updates(problem, self.subsets):
            x = em_update(x, update, self.relaxation(problem.iteration), self.exponent(problem.iteration))
        return x
