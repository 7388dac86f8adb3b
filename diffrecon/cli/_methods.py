"""Solvers from command-line settings, with defaults that adapt to the scan."""

from torch import Tensor

import diffrecon as dr
from diffrecon.cli._shell import say
from diffrecon.solvers import PoissonSolver, Problem, Solver
from diffrecon.solvers._poisson import mean_activity


def default_prior(
    problem: Problem, potential: str, weight: float | None, scale: float | None, learn: bool
) -> dr.priors.Prior:
    """Edges begin at a fraction of the mean activity, and the prior pulls with a small part of the sensitivity."""
    if scale is None:
        scale = 0.3 * float(mean_activity(problem).mean()) or 1.0
    if weight is None:
        weight = 0.001 * scale * float(problem.sensitivity.mean()) / (1 if problem.ndim == 2 else 3)
    say(f"prior: {potential}, --weight {weight:.3g} --scale {scale:.3g}")
    return dr.priors.Gibbs(potential, *(map(dr.Learned, (weight, scale)) if learn else (weight, scale)))


def build(
    method: str,
    problem: Problem,
    iterations: int | None = None,
    subsets: int | None = None,
    filter: str = "ramp",
    cutoff: float = 1.0,
    relaxation: float = 0.25,
    prior: str = "log-cosh",
    weight: float | None = None,
    scale: float | None = None,
    learn: bool = False,
    progress: bool = True,
) -> Solver:
    match method:
        case "fbp":
            return dr.FBP(filter, cutoff)
        case "mlem":
            return dr.MLEM(iterations or 100, progress=progress)
        case "osem":
            return dr.OSEM(iterations or 8, subsets or min(12, problem.A.range_shape[0]), progress=progress)
        case "ems":
            return dr.EMS(iterations or 60, progress=progress)
        case "map-osl":
            penalty = default_prior(problem, prior, weight, scale, learn)
            return dr.MAPOSL(penalty, iterations or max(100 // (subsets or 1), 1), subsets or 1, progress=progress)
        case _:
            return dr.ART(iterations or 5, relaxation, "spread", progress=progress)


def as_counts(y: Tensor, solver: Solver) -> Tensor:
    """Logged CT dips below zero in air. A Poisson method gets those values clipped, unless they are large."""
    if not isinstance(solver, PoissonSolver) or not (negative := int((y < 0).sum())):
        return y
    if -y.min() > 0.5 * y.max():
        raise ValueError(
            f"the data must be about non-negative for {type(solver).__name__}, got values from {y.min():.3g} to "
            f"{y.max():.3g}; use --method fbp or art"
        )
    say(f"clipped {negative:,} negative values (lowest {y.min():.3g}) to zero for {type(solver).__name__}")
    return y.clamp_min(0)
