"""Maximum a posteriori, one step late."""

from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.fused import elementwise
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import factor_where_seen, seen_pixels
from diffrecon.solvers.em.penalized import PenalizedSolver

_FLOOR = 0.1  # of the sensitivity
_TOO_STRONG = (
    "MAPOSL's denominator neared zero and was held up, so the image may oscillate; lower the prior's weight, or use "
    "MAPEM"
)


def _update(
    x: Tensor, ratios: Tensor, sensitivity: Tensor, slope: Tensor, seen: Tensor, subsets: Any
) -> tuple[Tensor, Tensor]:
    """The new image, and where its denominator was held up."""
    denominator, floor = sensitivity + slope / subsets, _FLOOR * sensitivity
    held_up = (denominator < floor) & (x * floor > 0)
    return x * factor_where_seen(ratios, torch.maximum(denominator, floor), seen), held_up


class MAPOSL(PenalizedSolver):
    """``x ← x · Aᵀ(y / (Ax + b)) / (Aᵀ1 + ∇U(x))``, for the prior's energy ``U``.

    Green, IEEE Trans. Med. Imaging 9, 84 (1990). A strong prior can drive the denominator to zero. It is then held at
    a tenth of the sensitivity, with a warning.

    Args:
        prior: See ``dr.priors``.
        iterations: Passes over all subsets.
        subsets: Ordered subsets of the views. Each takes an equal share of the prior.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.MAPOSL(dr.priors.Gibbs("quadratic", weight=0.05), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2), domain_shape=(1, 2)))
        tensor([[2.5936, 4.8825]])
    """

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        for subset in problem.subsets(self.subsets):
            slope = self.prior.gradient(x, problem.iteration, problem.ndim)
            ratios = subset.backprojected_ratio(subset.expected(x))
            terms = x, ratios, subset.sensitivity, slope, seen_pixels(subset), self.subsets
            x, held_up = elementwise(_update, problem.ndim, *terms)
            problem.warn(held_up, _TOO_STRONG)
        return x
