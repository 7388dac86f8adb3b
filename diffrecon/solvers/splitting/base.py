"""What the splitting methods share."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon._tensors import last, safe_divide
from diffrecon.priors import Duals, Prior, Splitting, splitting_of
from diffrecon.solvers.algebraic.base import check_clipping
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned
from diffrecon.solvers.em.penalized import check_prior, penalized

_ASCENTS = 5  # toward a proximal point. They go on from where the last iteration left the duals.


def inverse(values: Tensor) -> Tensor:
    return safe_divide(torch.ones_like(values), values)


class SplittingSolver(IterativeSolver):
    def __init__(self, prior: Prior, iterations: int, nonnegative: bool, **options: Unpack[LoopOptions]) -> None:
        super().__init__(iterations, **options)
        self.prior, self.nonnegative = check_prior(prior, smooth=False), bool(nonnegative)

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned(type(self).__name__, problem)
        check_clipping(self.nonnegative, problem)

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        return penalized(problem.misfit(x), self.prior, x, problem)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return x.clamp_min(0) if self.nonnegative else x

    def _splitting(self, x: Tensor, problem: Problem) -> Splitting:
        return splitting_of(self.prior, x, problem.iteration, problem.ndim)

    def _proximal(
        self, x: Tensor, step: Tensor, split: Splitting, memory: Duals, problem: Problem
    ) -> tuple[Tensor, Duals]:
        """Where the prior's kinks move ``x``, with a ``step`` for each pixel. ``memory`` is the force and the duals."""
        force, *duals = memory
        is_exact = split.is_exact and not self.nonnegative and step.shape[-problem.ndim :].numel() == 1
        longest = step.amax(last(problem.ndim), keepdim=True)
        for _ in range(min(split.count, 1) if is_exact or not split.count else _ASCENTS):
            force, moved = split.ascend(self._admit(x - step * force, x, problem), tuple(duals), longest)
            duals = list(moved)
        return self._admit(x - step * force, x, problem), (force, *duals)

    def _first_memory(self, x: Tensor, problem: Problem) -> Duals:
        return torch.zeros_like(x), *self._splitting(x, problem).duals(x)
