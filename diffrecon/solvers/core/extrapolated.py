"""Vector extrapolation of any iterative solver."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import precise, pseudo_inverse
from diffrecon.solvers.core.gradients import State, image_of
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions, check_wrapped, select
from diffrecon.solvers.core.problem import Problem


def extrapolate(iterates: Tensor, method: str) -> Tensor:
    """The limit that a sequence ``(..., pixels, order + 2)`` points to."""
    eps, differences = torch.finfo(iterates.dtype).eps, precise(iterates).diff()
    earlier, newest = differences[..., :-1], differences[..., -1:]
    basis = earlier if method == "mpe" else earlier - newest
    weights = -pseudo_inverse(basis, 10 * eps) @ newest
    if method == "mpe":
        total = 1 + weights.sum(-2, keepdim=True)
        weights = weights / torch.where(total.abs() > eps, total, torch.inf)
    # The weights go to the iterates one step later, which costs nothing and is one iteration closer.
    later = precise(iterates[..., 1:])
    return (later[..., -1:] + (later[..., :-1] - later[..., -1:]) @ weights)[..., 0].to(iterates.dtype)


class Extrapolated(IterativeSolver):
    """In each cycle, take ``order + 1`` steps of a solver and jump to the limit that they point to.

    Sidi, Ford and Smith, SIAM J. Numer. Anal. 23, 178 (1986); for EM, Rajeevan, Rajgopal and Krishna, IEEE Trans. Med.
    Imaging 11, 9 (1992). An emission image is kept positive, with its counts. A jump that does not improve the
    solver's objective, or for want of one the length of its next step, is dropped.

    Args:
        solver: Any iterative solver. Its step is used, and not its ``iterations``. Its ``stop`` judges each cycle,
            unless you give one here.
        method: ``"mpe"``, minimal polynomial, or ``"rre"``, reduced rank.
        order: The polynomial's degree.
        cycles: How many jumps. Each counts as one iteration.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.MatrixOperator(torch.tensor([[1.0, 1.0], [1.0, 2.0]]).double())
        >>> dr.Extrapolated(dr.SIRT(1), "rre", order=2, cycles=1)(torch.tensor([4.0, 7.0]).double(), A).float()
        tensor([1., 3.])
    """

    def __init__(
        self,
        solver: IterativeSolver,
        method: str = "mpe",
        order: int = 3,
        cycles: int = 2,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(_checks.integer("cycles", cycles), **options)
        self.solver = check_wrapped("Extrapolated", solver, "MLEM")
        self.stop = solver.stop if self.stop is None else self.stop
        self.method = _checks.choice("method", method, ("mpe", "rre"))
        self.order = _checks.integer("order", order)

    @property
    def cycles(self) -> int:
        """How many jumps it makes, which is the same as ``iterations``."""
        return self.iterations

    def takes_weights(self) -> bool:
        return self.solver.takes_weights()

    def check(self, problem: Problem) -> None:
        self.solver.check(problem)

    def initial(self, problem: Problem) -> Tensor:
        return self.solver.initial(problem)

    def start(self, x: Tensor, problem: Problem) -> State:
        return self.solver.start(x, problem)

    def step(self, state: State, problem: Problem) -> State:
        cycle, images = problem.iteration, [image_of(state)]
        for k in range(self.order + 1):
            problem.iteration = cycle * (self.order + 1) + k
            state = self.solver.step(state, problem)
            images.append(image_of(state))
        plain = images[-1]
        limit = extrapolate(torch.stack(images, -1).flatten(-problem.ndim - 1, -2), self.method).view(plain.shape)
        jump = self.solver._resume(self.solver._admit(limit, plain, problem), state, problem)
        with torch.no_grad():
            judge = problem._fresh(keep=True)
            better = self._badness(jump, judge) < self._badness(state, judge)
        problem.iteration = cycle
        return select(better, jump, state)

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        return self.solver.objective(x, problem)

    def _badness(self, state: State, problem: Problem) -> Tensor:
        if (value := self.objective(image_of(state), problem)) is not None:
            return value
        return problem.image_norm(image_of(self.solver.step(state, problem)) - image_of(state))

    def _equilibrium(self, state: State, problem: Problem) -> State:
        for _ in range(self.order + 1):
            state = self.solver._equilibrium(state, problem)
        return state
