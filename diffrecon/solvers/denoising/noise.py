"""What data say about their own noise: how strong it is, and whether an image fits them."""

import math

from torch import Tensor
from torch.nn import functional

from diffrecon._tensors import last, safe_divide, square
from diffrecon.solvers.core.problem import Problem

# The mean square root of a unit normal's magnitude: real, and complex with unit parts.
_MEAN_ROOT = (2**0.25 * math.gamma(0.75) / math.sqrt(math.pi), 2**0.25 * math.gamma(1.25))
_RUN = 8  # neighbouring data, in whose sum a smooth misfit grows eight times as fast as noise does
_TOO_MUCH = 4.0  # times the noise's variance; leaves room for noise that a detector has blurred
_SLIGHT = 0.01  # of the data's size: a misfit that pixels alone can cause


def deviation(residual: Tensor, weights: Tensor, problem: Problem) -> Tensor:
    """Of the residuals that have weight, or of each part of complex ones. A few outliers hardly move it."""
    roots = safe_divide(
        problem.data_sum(weights * residual.abs().sqrt()), problem.data_sum(weights.expand_as(residual))
    )
    return (roots / _MEAN_ROOT[residual.is_complex()]) ** 2


def _run_sums(values: Tensor) -> Tensor:
    return functional.pad(values, (0, -values.shape[-1] % _RUN)).unflatten(-1, (-1, _RUN)).sum(-1)


def excess_misfit(residual: Tensor, spread: Tensor | None, problem: Problem) -> float | None:
    """How many times the noise the residual of the worst scan is, if that is too much.

    Without a ``spread`` for each datum, the noise is the part that changes from one datum to the next.
    """
    axes = last(problem.data_ndim)
    if spread is None and residual.shape[-1] < _RUN:
        return None
    unit = problem.per_data(problem._data_unit(problem.y))
    residual, y = residual / unit, problem.y / unit
    noise = square(residual.diff()).sum(axes) / 2 if spread is None else square(spread / unit).sum(axes)
    power = square(residual).sum(axes)
    ratio = safe_divide(square(_run_sums(residual)).sum(axes), noise)
    chance = 1 + 4 * math.sqrt(2 * _RUN / math.prod(problem.A.range_shape))  # four deviations of that ratio
    unexplained = (ratio > _TOO_MUCH * chance) & (power > _SLIGHT**2 * square(y).sum(axes))
    return math.sqrt(float((ratio * unexplained).max())) if unexplained.any() else None
