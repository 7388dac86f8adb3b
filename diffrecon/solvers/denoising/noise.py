"""What data say about their own noise: whether they are counts, how noisy they are, and whether an image fits them."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon import _checks
from diffrecon._tensors import last, precise, safe_divide, square
from diffrecon.solvers.core.problem import Problem

_LOOKED_AT = 1 << 16  # data of each scan; plenty to show a lattice
_ROUNDING, _OFF_LATTICE = 4e-6, 0.02  # of the largest datum, and of one count
_MANY, _REPEATS = 16, 4  # with fewer distinct values, and fewer data for each, a lattice could be chance
_LEAST_DISPERSION = 0.3  # counts have a variance of their mean; smooth data that were only rounded have far less
_OFTEN = 0.15  # of the data: more steps from zero than the edges of a shadow give
_ONE_COUNT = 0.15  # at least, of the usual one, however it was corrected; clipped noise has far smaller values
# The mean square root of a unit normal's magnitude: real, and complex with unit parts.
_MEAN_ROOT = (2**0.25 * math.gamma(0.75) / math.sqrt(math.pi), 2**0.25 * math.gamma(1.25))
_RUN = 8  # neighbouring data, in whose sum a smooth misfit grows eight times as fast as noise does
_TOO_MUCH = 4.0  # times the noise's variance; leaves room for noise that a detector has blurred
_SLIGHT = 0.01  # of the data's size: a misfit that pixels alone can cause


def _lattice_step(y: Tensor) -> float | None:
    """The number of which all of one scan's data are whole multiples."""
    values = precise(y[:: math.ceil(len(y) / _LOOKED_AT) | 1].cpu())
    distinct = functional.pad(values, (1, 0)).unique()
    gaps = distinct.diff()
    if not (real := gaps > _ROUNDING * distinct[-1]).any():
        return 1.0
    whole = bool((distinct == distinct.round()).all())
    if (kinds := int(real.sum())) >= _MANY or len(values) >= _REPEATS * kinds:
        single = gaps[real & (gaps < 1.5 * gaps[real].min())].mean()
        multiples = (gaps / single).round().cumsum(0)
        step = float(distinct[-1] / multiples[-1])
        if (distinct[1:] / step - multiples).abs().max() < _OFF_LATTICE:
            return step
    return 1.0 if whole else None


def count_sizes(problem: Problem) -> Tensor | None:
    """For each scan, what one count is worth in its data. None if they are not counts."""
    y = problem.y.detach()
    if problem.A.lists_events:
        return y.new_ones(y.shape[: -problem.data_ndim])
    if y.is_complex():
        return None
    scans = y.reshape(-1, math.prod(problem.A.range_shape))
    sizes = [_count_size(scan) for scan in scans]
    if None not in sizes:
        return y.new_tensor(sizes).view(y.shape[: -problem.data_ndim])
    if any(size is not None and scan.any() for size, scan in zip(sizes, scans)):
        _checks.warn("only some scans of the batch look like counts, so none is taken for counts; pass them apart")
    return None


def _count_size(y: Tensor) -> float | None:
    if y.min() < 0 or (step := _lattice_step(y)) is None:
        return None
    return step if y.diff().square().sum() / 2 >= _LEAST_DISPERSION * step * y.sum() else None


def dispersion(problem: Problem) -> Tensor:
    """What one count is about worth in counts that were corrected bin by bin: their variance over their mean."""
    y = problem.y.detach()
    if problem.A.lists_events or y.shape[-1] < _RUN:
        return y.new_ones(y.shape[: -problem.data_ndim])
    ratio = safe_divide(problem.data_sum(y.diff(n=2) ** 2) / 6, problem.data_sum(y))
    return torch.where(ratio > 0, ratio, 1)


def are_sparse_counts(problem: Problem) -> bool:
    """Whether every scan holds few counts, even if corrected: it often steps from zero to about a count's worth."""
    y, axes = problem.y.detach(), last(problem.data_ndim)
    if y.is_complex() or y.shape[-1] < _RUN or y.min() < 0:
        return False
    steps_often = (y > 0).diff().to(y).mean(axes) > _OFTEN
    return bool((steps_often & (torch.where(y > 0, y, math.inf).amin(axes) > _ONE_COUNT * dispersion(problem))).all())


def deviation(residual: Tensor, weights: Tensor, problem: Problem) -> Tensor:
    """Of the residuals that have weight, or of each part of complex ones. A few outliers hardly move it."""
    roots = safe_divide(
        problem.data_sum(weights * residual.abs().sqrt()), problem.data_sum(weights.expand_as(residual))
    )
    return (roots / _MEAN_ROOT[residual.is_complex()]) ** 2


def _run_sums(values: Tensor) -> Tensor:
    return functional.pad(values, (0, -values.shape[-1] % _RUN)).unflatten(-1, (-1, _RUN)).sum(-1)


def excess_misfit(residual: Tensor, variance: Tensor | None, problem: Problem) -> float | None:
    """How many times the noise the residual of the worst scan is, if that is too much.

    Without a ``variance`` for each datum, the noise is the part that changes from one datum to the next.
    """
    axes = last(problem.data_ndim)
    if variance is None and residual.shape[-1] < _RUN:
        return None
    noise = square(residual.diff()).sum(axes) / 2 if variance is None else variance.sum(axes)
    power = square(residual).sum(axes)
    ratio = safe_divide(square(_run_sums(residual)).sum(axes), noise)
    chance = 1 + 4 * math.sqrt(2 * _RUN / math.prod(problem.A.range_shape))  # four deviations of that ratio
    unexplained = (ratio > _TOO_MUCH * chance) & (power > _SLIGHT**2 * square(problem.y).sum(axes))
    return math.sqrt(float((ratio * unexplained).max())) if unexplained.any() else None
