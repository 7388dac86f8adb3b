"""The alternating direction method of multipliers."""

import math
from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, root, scrambled, square
from diffrecon.priors import Prior
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.least_squares.cgls import squared_gain
from diffrecon.solvers.least_squares.colored import nearest
from diffrecon.solvers.splitting.base import SplittingSolver, inverse
from diffrecon.solvers.splitting.stiffness import stiffness_of

_PARABOLAS = 10  # in a turn, for a classical prior; together they cost about one projector pair

State = tuple[Tensor, ...]  # the prior's image, the data's, the multiplier in image units, and the prior's memory


def _diagonal(problem: Problem) -> Tensor:
    """About that of ``AᴴWA``. Its mean comes from a white image, and with weights its shape from the row sums."""
    white = math.sqrt(12) * (scrambled(problem.A.domain_shape, problem.y) - 0.5)
    mean = problem.per_image(problem.data_sum(problem.weighted(square(problem.A(white))))) / white.numel()
    mean = torch.where(mean > 0, mean, 1)
    if problem.weights is None:
        return mean
    shape = torch.where(stiffness_of(problem) > 0, stiffness_of(problem), 1)
    return mean * (shape / shape.mean(last(problem.ndim), keepdim=True))


def _gain(problem: Problem) -> Tensor:
    """About the norm of ``AᴴWA``."""
    even = problem.whitened
    return problem.per_image(problem.once("data's gain", lambda: squared_gain(even.A.H(even.net), even)))


class ADMM(SplittingSolver):
    """Minimise ``Σ weights · |Ax - y|² / 2 + prior(x)`` by turns of conjugate gradients and the prior's own step.

    Boyd et al., Found. Trends Mach. Learn. 3, 1 (2011). It suits real and complex data, and calls the prior only once
    for several projector pairs. So it is the one for a costly prior, such as a denoiser.

    Args:
        prior: Any of ``dr.priors``.
        iterations: How many turns to take.
        nonnegative: Keep the image at or above zero.
        penalty: How tightly the two images are tied, as a share of the diagonal of ``AᴴWA``. It changes the speed, not
            the limit.
        steps: How many steps of conjugate gradients each turn takes.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.ADMM(dr.priors.TotalVariation(0.5, scale=0), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2))).round(decimals=3)
        tensor([2.5000, 5.5000])
    """

    def __init__(
        self,
        prior: Prior,
        iterations: int,
        nonnegative: bool = False,
        penalty: Real = 0.3,
        steps: int = 5,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(prior, iterations, nonnegative, **options)
        self.penalty, self.steps = Setting("penalty", penalty), _checks.integer("steps", steps)

    def start(self, x: Tensor, problem: Problem) -> State:
        return x, x, torch.zeros_like(x), *self._first_memory(x, problem)

    def step(self, state: State, problem: Problem) -> State:
        z, x, multiplier = state[:3]
        tie = self.penalty(problem.iteration) * problem.once("diagonal", lambda: _diagonal(problem))
        x = nearest(z - multiplier, root(inverse(tie)), x, self.steps, problem.whitened)
        z, memory = self._toward_prior(z, x + multiplier, tie, state[3:], problem)
        return z, x, multiplier + x - z, *memory

    def _toward_prior(
        self, z: Tensor, target: Tensor, tie: Tensor, memory: State, problem: Problem
    ) -> tuple[Tensor, State]:
        """Steps from ``z`` toward the prior's proximal point. Its smooth part counts as a parabola in each."""
        split = self._splitting(z, problem)
        for _ in range(_PARABOLAS if self.prior.curvature_is_bound else 1):
            if (smooth := split.smooth(z)) is None:
                return self._proximal(target, inverse(tie), split, memory, problem)
            step = inverse(tie + self._curvature_or(smooth[1], lambda: _gain(problem)))
            z, memory = self._proximal(z - step * (tie * (z - target) + smooth[0]), step, split, memory, problem)
        return z, memory

    def _resume(self, x: Tensor, state: State, problem: Problem) -> State:
        return x, *state[1:]

    def _equilibrium(self, state: State, problem: Problem) -> State:
        """Gradient steps have the same limit. Conjugate ones have no derivative there, as their residual vanishes."""
        new, before, memory = self._glide(state[0], state[1], state[3:], self.steps, problem)
        return new, before, state[2].detach(), *memory
