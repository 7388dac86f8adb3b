"""What the splitting methods share."""

from collections.abc import Callable
from typing import Unpack

import torch
from torch import Tensor

from diffrecon._tensors import last, safe_divide
from diffrecon.priors import Duals, Prior, Splitting, splitting_of
from diffrecon.solvers.algebraic.base import check_clipping
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned
from diffrecon.solvers.em.penalized import check_prior, penalized
from diffrecon.solvers.least_squares.direct import BackProjection
from diffrecon.solvers.splitting.stiffness import stiffness_of

_ASCENTS = 5  # toward a proximal point. They go on from where the last iteration left the duals.
_DECAY = 10  # the series of an implicit gradient falls by up to exp(-10) within its twice as many steps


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

    def initial(self, problem: Problem) -> Tensor:
        """A smooth prior may take its unit from the image, and would hold an empty one fast."""
        x = super().initial(problem)
        if not self._splitting(x, problem).has_smooth_part:
            return x
        return self._admit(BackProjection().solve(problem), x, problem)

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        return penalized(problem.misfit(x), self.prior, x, problem)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return x.clamp_min(0) if self.nonnegative else x

    def _splitting(self, x: Tensor, problem: Problem) -> Splitting:
        return splitting_of(self.prior, x, problem.iteration, problem.ndim)

    def _curvature_or(self, curvature: Tensor, of_data: Callable[[], Tensor]) -> Tensor:
        """A network that gives only a gradient knows no curvature. It takes the data's, as in the other solvers."""
        return curvature if self.prior.has_energy else torch.where(curvature > 0, curvature, of_data())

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

    def _descend(
        self, x: Tensor, memory: Duals, problem: Problem, relaxation: float | Tensor
    ) -> tuple[Tensor, Tensor, Duals]:
        """The image after a proximal gradient step, the step's length, and the memory."""
        split, stiffness = self._splitting(x, problem), stiffness_of(problem)
        slope = problem._slope(x)
        if (smooth := split.smooth(self._admit(x, x, problem))) is not None:
            slope, stiffness = slope + smooth[0], stiffness + smooth[1]
        step = relaxation * inverse(stiffness)
        new, memory = self._proximal(x - step * slope, step, split, memory, problem)
        return new, step, memory

    def _glide(
        self, x: Tensor, before: Tensor, memory: Duals, steps: int, problem: Problem, relaxation: float | Tensor = 1.0
    ) -> tuple[Tensor, Tensor, Duals]:
        """Such steps with a fixed momentum, for an implicit gradient. At the limit, the image ``before`` is ``x``.

        The momentum grows with the run's length, so that the gradient's series converges as fast as the run did.
        """
        taken = steps * (problem.iteration + 1)
        momentum = taken / (taken + _DECAY)
        for _ in range(steps):
            new, _, memory = self._descend(x + momentum * (x - before), memory, problem, relaxation)
            x, before = new, x
        return x, before, memory

    def _first_memory(self, x: Tensor, problem: Problem) -> Duals:
        return torch.zeros_like(x), *self._splitting(x, problem).duals(x)
