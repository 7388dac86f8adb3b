"""EM for the coefficients of a temporal basis."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import exact, match, safe_divide, significant
from diffrecon.operators import eagerly, temporal_bases, temporal_basis
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import PoissonSolver, em_update, mean_activity
from diffrecon.solvers.em.merging import updates


class NestedEM(PoissonSolver):
    """An EM step on the frames, and then several that fit each pixel's coefficients to them, which need no projection.

    Wang and Qi, Phys. Med. Biol. 55, 1505 (2010). It has ``OSEM``'s limit, but does not crawl where the columns of the
    basis are alike, as Patlak's are.

    Args:
        iterations: Passes over all subsets.
        subsets: As for ``OSEM``.
        steps: How many steps fit the coefficients after each subset's EM step.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.Dynamic(dr.MatrixOperator(torch.eye(1)), dr.Frames([1, 1]), basis=[[1.0, 1.0], [2.0, 1.0]])
        >>> dr.NestedEM(20)(torch.tensor([[4.0, 7.0]]), A).round(decimals=2).flatten()
        tensor([3., 1.])
    """

    def __init__(self, iterations: int, subsets: int = 1, steps: int = 50, **options: Unpack[LoopOptions]) -> None:
        super().__init__(iterations, **options)
        self.subsets, self.steps = _checks.integer("subsets", subsets), _checks.integer("steps", steps)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        basis, *others = temporal_bases(problem.A) or [None]
        if basis is None:
            raise ValueError("NestedEM needs a dr.Dynamic with a basis; for other operators, use OSEM")
        if any(other is None or (other is not basis and not torch.equal(other, basis)) for other in others):
            raise ValueError("NestedEM needs one basis, and this operator holds several; use OSEM")
        _of_frames(problem).subsets(self.subsets)

    def initial(self, problem: Problem) -> Tensor:
        """Each coefficient explains an equal share of the counts, whatever its unit."""
        counts = problem.sensitivity.flatten(1 - problem.ndim).sum(-1)
        shares = safe_divide(counts.mean(-1, keepdim=True), counts)[..., *(None,) * (problem.ndim - 1)]
        return problem.per_image(mean_activity(problem)) * shares

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        basis, image = temporal_basis(problem.A), problem.A.domain_shape[1:]
        assert basis is not None
        basis, x = match(basis, x), x.flatten(-len(image))
        for update in updates(_of_frames(problem), self.subsets, judged=problem):
            with exact(x):
                sensitivity = update.sensitivity.flatten(-len(image))
                counts = sensitivity * em_update((basis @ x).unflatten(-1, image), update).flatten(-len(image))
                total = basis.T @ sensitivity
                seen = significant(total, 1)
                for _ in range(self.steps):
                    x = torch.where(seen, x * safe_divide(basis.T @ safe_divide(counts, basis @ x), total), x)
        return x.unflatten(-1, image)


@eagerly
def _of_frames(problem: Problem) -> Problem:
    return problem.once("frames", lambda: Problem(problem.y, problem.A.replace(basis=None), problem.background))
