"""Maximum a posteriori, one step late."""

from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.fused import elementwise
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import factor_where_seen
from diffrecon.solvers.em.merging import updates
from diffrecon.solvers.em.penalized import PenalizedSolver

_FLOOR = 0.1  # of the sensitivity; it limits the growth of a pixel where the prior gives no curvature
# A step diverges once it goes twice as far as it should. This lets the prior's part go 4/3 as far, and leaves the rest
# to the data, which hardly see the finest pattern.
_STIFFNESS = 0.75


def _update(
    x: Tensor, ratios: Tensor, sensitivity: Tensor, slope: Tensor, curvature: Tensor, seen: Tensor, subsets: Any
) -> Tensor:
    """The step is ``x · (ratios - denominator) / denominator``. A larger divisor shortens it, and keeps its limit."""
    denominator = sensitivity + slope / subsets
    divisor = torch.maximum(denominator, torch.maximum(_STIFFNESS * x * curvature / subsets, _FLOOR * sensitivity))
    return x * factor_where_seen(ratios + (divisor - denominator), divisor, seen)


class MAPOSL(PenalizedSolver):
    """``x ← x · Aᵀ(y / (Ax + b)) / (Aᵀ1 + ∇U(x))``, for the prior's energy ``U``.

    Green, IEEE Trans. Med. Imaging 9, 84 (1990). Under a strong prior that step overshoots. So a pixel's step is
    shortened wherever 3/4 of the prior's curvature exceeds ``(Aᵀ1 + ∇U) / x``, which leaves the limit as it is.

    Args:
        prior: See ``dr.priors``.
        iterations: Passes over all subsets.
        subsets: As for ``OSEM``. Each takes an equal share of the prior.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.MAPOSL(dr.priors.Gibbs("quadratic", weight=0.05), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2), domain_shape=(1, 2)))
        tensor([[2.5936, 4.8825]])
    """

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        for update in updates(problem, self.subsets):
            slope, curvature = self.prior.gradient_and_curvature(x, problem.iteration, problem.ndim)
            terms = x, update.ratios(x), update.sensitivity, slope, curvature, update.seen, update.count
            x = elementwise(_update, problem.ndim, *terms)
        return x
