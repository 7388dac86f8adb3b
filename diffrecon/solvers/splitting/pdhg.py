"""The primal-dual hybrid gradient method, whole or by subsets."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import last
from diffrecon.priors import Prior
from diffrecon.solvers.algebraic.base import view_order
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import check_counts
from diffrecon.solvers.em.penalized import penalized
from diffrecon.solvers.splitting.base import SplittingSolver, inverse
from diffrecon.solvers.splitting.data_terms import DataTerm, GaussianTerm, PoissonTerm

#: The image, its extrapolation, the data's force on it and the prior's, each subset's dual, and the prior's duals.
State = tuple[Tensor, ...]

# The data and the prior each get this squared, 0.46, of the product of the steps that converges. The rest is for the
# error of a norm.
_STEP = 0.68


class PDHG(SplittingSolver):
    """Minimise a Gaussian or Poisson misfit plus ``prior(x)``, by steps of the image and of a dual for each datum.

    Chambolle and Pock, J. Math. Imaging Vis. 40, 120 (2011). With subsets it is SPDHG (Chambolle et al., SIAM J. Optim.
    28, 2783, 2018), which unlike OSEM converges. Each iteration costs one projector pair.

    Args:
        prior: Any of ``dr.priors``.
        iterations: Passes over the data.
        subsets: Of the views or events. Each pass takes them in a new random order.
        likelihood: ``"gaussian"`` is ``Σ weights · |Ax - y|² / 2``, for real or complex data. ``"poisson"`` is for
            counts, binned or in a list, and keeps the image at or above zero.
        nonnegative: Do that for Gaussian data too.
        balance: The image's steps are multiplied by this, and the duals' divided. It changes the speed, not the limit.
        seed: For the order of the subsets.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.PDHG(dr.priors.TotalVariation(0.25, scale=0), iterations=300, likelihood="poisson")
        >>> solver(torch.tensor([3.0, 10.0]), dr.MatrixOperator(torch.eye(2))).round(decimals=2)
        tensor([4., 8.])
    """

    subsets, likelihood, seed = 1, "gaussian", 0

    def __init__(
        self,
        prior: Prior,
        iterations: int,
        subsets: int = 1,
        likelihood: str = "gaussian",
        nonnegative: bool = False,
        balance: Real = 1.0,
        seed: int = 0,
        **options: Unpack[LoopOptions],
    ) -> None:
        self.likelihood = _checks.choice("likelihood", likelihood, ("gaussian", "poisson"))
        super().__init__(prior, iterations, nonnegative or likelihood == "poisson", **options)
        self.subsets, self.seed = _checks.integer("subsets", subsets), _checks.integer("seed", seed, 0)
        self.balance = Setting("balance", balance)

    @property
    def _positive(self) -> bool:  # type: ignore[override]
        return self.likelihood == "poisson"

    def takes_weights(self) -> bool:
        return self.likelihood == "gaussian"

    def check(self, problem: Problem) -> None:
        if self.likelihood == "poisson":
            check_counts("PDHG with likelihood='poisson'", problem)
        else:
            super().check(problem)
        problem.subsets(self.subsets)

    def initial(self, problem: Problem) -> Tensor:
        term = self._term(problem)
        return term.rough if isinstance(term, PoissonTerm) else super().initial(problem)

    def start(self, x: Tensor, problem: Problem) -> State:
        force, duals = self._term(problem).first_duals(x)
        return x, x, force, torch.zeros_like(x), *duals, *self._splitting(x, problem).duals(x)

    def step(self, state: State, problem: Problem) -> State:
        (x, ahead, force, pull), count = state[:4], self.subsets
        duals, memory = list(state[4 : 4 + count]), state[4 + count :]
        term, split = self._term(problem), self._splitting(x, problem)
        balance = term.balance * self.balance(problem.iteration)
        step = _STEP * balance * inverse(term.stiffness)
        longest = step.amax(last(problem.ndim), keepdim=True) / _STEP**2
        for k in view_order("random", count, self.seed + problem.iteration):
            dual = term.ascend(k, ahead, duals[k], _STEP / balance)
            change, duals[k] = term.parts[k].A.H(dual - duals[k]), dual
            force, before = force + change, pull
            if split.count:
                pull, memory = split.ascend(ahead, memory, longest)
            # With subsets the duals are extrapolated, since only one of them has moved. Without, the image is.
            slope = force + pull if count == 1 else force + count * change + 2 * pull - before
            if (smooth := split.smooth(x)) is None:
                new = self._admit(x - step * slope, x, problem)
            else:
                curvature = self._curvature_or(smooth[1], lambda: term.stiffness)
                new = self._admit(x - step / (1 + step * curvature) * (slope + smooth[0]), x, problem)
            x, ahead = new, 2 * new - x if count == 1 else new
        return x, ahead, force, pull, *duals, *memory

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        misfit = -problem.log_likelihood(x) if self.likelihood == "poisson" else problem.misfit(x)
        return penalized(misfit, self.prior, x, problem)

    def _term(self, problem: Problem) -> DataTerm:
        kind = PoissonTerm if self.likelihood == "poisson" else GaussianTerm
        return problem.once((kind, self.subsets), lambda: kind(problem, self.subsets))

    def _resume(self, x: Tensor, state: State, problem: Problem) -> State:
        return x, x, *state[2:]
