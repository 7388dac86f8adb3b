"""The accelerated proximal gradient method."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon.priors import Prior
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.splitting.base import SplittingSolver, inverse

State = tuple[Tensor, ...]  # the image, its extrapolation, the momentum's age, and the prior's memory

# Where a proximal point is found by a few ascents, the prior's force lags behind the image, and momentum would make the
# two swing. So it starts anew when the force's change moves the image by more than this share of its step.
_LAG = 0.1


class FISTA(SplittingSolver):
    """Minimise ``Σ weights · |Ax - y|² / 2 + prior(x)`` by gradient steps with momentum, for real or complex data.

    Beck and Teboulle, SIAM J. Imaging Sci. 2, 183 (2009). The momentum starts anew whenever it points uphill
    (O'Donoghue and Candès, Found. Comput. Math. 15, 715, 2015). Each iteration costs one projector pair. With a
    scanner's projector, each pixel takes a step of its own length.

    Args:
        prior: Any of ``dr.priors``.
        iterations: How many steps to take.
        nonnegative: Keep the image at or above zero.
        relaxation: A factor on the step, which is worked out from the operator. Above one it may diverge.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.FISTA(dr.priors.TotalVariation(0.5, scale=0), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2))).round(decimals=3)
        tensor([2.5000, 5.5000])
    """

    def __init__(
        self,
        prior: Prior,
        iterations: int,
        nonnegative: bool = False,
        relaxation: Real = 1.0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(prior, iterations, nonnegative, **options)
        self.relaxation = Setting("relaxation", relaxation, high=2)

    def start(self, x: Tensor, problem: Problem) -> State:
        return x, x, x.real.new_ones(x.shape[: -problem.ndim]), *self._first_memory(x, problem)

    def step(self, state: State, problem: Problem) -> State:
        x, ahead, age = state[:3]
        new, step, memory = self._descend(ahead, state[3:], problem, self.relaxation(problem.iteration))
        unit = problem.per_image(problem._image_unit(new))
        uphill = problem.image_sum(((ahead - new).conj() / unit * (new - x) / unit).real * inverse(step)) > 0
        lag = problem.image_norm(step * (memory[0] - state[3])) * (not self._splitting(x, problem).is_exact)
        age = torch.where(uphill | (lag > _LAG * problem.image_norm(new - x)), 1, age)
        older = (1 + (1 + 4 * age**2).sqrt()) / 2
        return new, new + problem.per_image((age - 1) / older) * (new - x), older, *memory

    def _resume(self, x: Tensor, state: State, problem: Problem) -> State:
        return x, x, torch.ones_like(state[2]), *state[3:]

    def _equilibrium(self, state: State, problem: Problem) -> State:
        new, before, memory = self._glide(state[0], state[1], state[3:], 1, problem, self.relaxation(problem.iteration))
        return new, before, state[2].detach(), *memory
