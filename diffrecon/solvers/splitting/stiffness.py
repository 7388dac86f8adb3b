"""How strongly the data hold each pixel, which sets the steps of the splitting methods."""

from torch import Tensor

from diffrecon._tensors import last
from diffrecon.operators import is_unsigned, remembered, squared_norm_bound
from diffrecon.solvers.core.problem import Problem

_MARGIN = 1.1  # a norm from power iterations may fall this much short
_LOOSEST = 0.1  # of the mean. The prior's duals must keep pace with the pixel that takes the longest steps.


def floored(stiffness: Tensor, ndim: int) -> Tensor:
    return stiffness.maximum(_LOOSEST * stiffness.mean(last(ndim), keepdim=True))


def stiffness_of(problem: Problem) -> Tensor:
    """A diagonal that bounds ``AᴴWA``: its row sums if no entry is negative (De Pierro), and else its norm."""

    def row_sums() -> Tensor:
        lengths = problem.A(problem.y.real.new_ones(problem.A.domain_shape))
        return floored(problem.A.H(problem.weighted(lengths)), problem.ndim)

    def compute() -> Tensor:
        if (bound := squared_norm_bound(problem.A, problem.weights, problem.y)) is not None:
            return problem.per_image(bound)
        if not is_unsigned(problem.A):
            return _MARGIN * problem.per_image(problem.whitened.norm**2)
        return remembered(problem.A, "row sums", problem.y.real, row_sums) if problem.weights is None else row_sums()

    return problem.once("stiffness", compute)
