"""Maximum a posteriori, one step late."""

import torch
from torch import Tensor

from diffrecon.solvers._penalized import PenalizedSolver
from diffrecon.solvers._poisson import divide_where_seen
from diffrecon.solvers._problem import Problem

_FLOOR = 0.1  # of the sensitivity
_TOO_STRONG = (
    "MAPOSL's denominator neared zero and was held up, so the image may oscillate; lower the prior's weight, or use "
    "MAPEM"
)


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
            denominator = subset.sensitivity + self.prior.gradient(x, problem.iteration, problem.ndim) / self.subsets
            floor = _FLOOR * subset.sensitivity
            problem.warn((denominator < floor) & (x * floor > 0), _TOO_STRONG)
            numerator = subset.backprojected_ratio(subset.expected(x))
            x = x * divide_where_seen(numerator, torch.maximum(denominator, floor), subset)
        return x
