"""What the methods that maximise a Poisson posterior share."""

from typing import Any, Unpack

from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import precise
from diffrecon.priors import Prior, has_kinks, with_layout
from diffrecon.solvers.core.layout import layout_of
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import PoissonSolver


def check_prior(prior: Any, smooth: bool = True) -> Prior:
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be one of dr.priors, got {type(prior).__name__}; wrap a network in dr.priors.Energy, "
            "Gradient or Denoiser"
        )
    if smooth and has_kinks(prior):
        raise ValueError(
            f"this solver follows the prior's gradient, and {type(prior).__name__} has kinks; use FISTA, ADMM or PDHG, "
            "the last also for counts"
        )
    return prior


def penalized(misfit: Tensor, prior: Prior | None, x: Tensor, problem: Problem) -> Tensor | None:
    """The misfit plus the prior's energy, or None if the prior has only a gradient."""
    if prior is None:
        return misfit
    prior = with_layout(prior, layout_of(problem.A))  # an objective is also asked for outside a run
    return misfit + precise(prior(x, problem.iteration, problem.ndim)) if prior.has_energy else None


class PenalizedSolver(PoissonSolver):
    def __init__(self, prior: Prior, iterations: int, subsets: int = 1, **options: Unpack[LoopOptions]) -> None:
        super().__init__(iterations, **options)
        self.prior, self.subsets = check_prior(prior), _checks.integer("subsets", subsets)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        problem.subsets(self.subsets)

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        return penalized(-problem.log_likelihood(x), self.prior, x, problem)
