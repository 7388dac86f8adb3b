"""Whether a scan's data are counts, and what one count is worth in them. Each scan of a batch is judged by itself."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon._tensors import precise, safe_divide
from diffrecon.solvers.core.problem import Problem

_LOOKED_AT = 1 << 16  # data of each scan; plenty to show a lattice
_ROUNDING, _OFF_LATTICE = 4e-6, 0.02  # of the largest datum, and of one count
_MANY, _REPEATS = 16, 4  # with fewer distinct values, and fewer data for each, a lattice could be chance
_LEAST_DISPERSION = 0.3  # counts have a variance of their mean; smooth data that were only rounded have far less
_OFTEN = 0.15  # of the data: more steps from zero than the edges of a shadow give
_ONE_COUNT = 0.15  # at least, of the usual one, however it was corrected; clipped noise has far smaller values
_SHORTEST = 8  # data in a row; fewer say nothing of their noise


def _lattice_step(y: Tensor) -> float | None:
    """The number of which all of one scan's data are whole multiples."""
    values = precise(y[:: math.ceil(len(y) / _LOOKED_AT) | 1].cpu())
    distinct = functional.pad(values, (1, 0)).unique()
    gaps = distinct.diff()
    if not (real := gaps > _ROUNDING * distinct[-1]).any():
        return 1.0
    has_fractions = distinct.median() * torch.finfo(y.dtype).eps < 0.25  # larger numbers are whole in any case
    whole = bool(has_fractions and (distinct == distinct.round()).all())
    if (kinds := int(real.sum())) >= _MANY or len(values) >= _REPEATS * kinds:
        single = gaps[real & (gaps < 1.5 * gaps[real].min())].mean()
        multiples = (gaps / single).round().cumsum(0)
        step = float(distinct[-1] / multiples[-1])
        if (distinct[1:] / step - multiples).abs().max() < _OFF_LATTICE:
            return step
    return 1.0 if whole else None


def lattice_sizes(problem: Problem) -> Tensor:
    """For each scan, the count of which its data are whole multiples, or NaN if there is none."""
    y, batch = problem.y.detach(), problem.y.shape[: -problem.data_ndim]
    if problem.A.lists_events or y.is_complex():
        return y.real.new_full(batch, math.nan if y.is_complex() else 1)
    return y.new_tensor([_count_size(scan) for scan in y.reshape(-1, math.prod(problem.A.range_shape))]).view(batch)


def count_sizes(problem: Problem) -> Tensor | None:
    """For each scan, what one count is worth in its data. None unless all are counts."""
    sizes = lattice_sizes(problem)
    return None if sizes.isnan().any() else sizes


def _count_size(y: Tensor) -> float:
    if y.min() < 0 or (step := _lattice_step(y)) is None:
        return math.nan
    counts = y / step
    return step if counts.diff().square().sum() / 2 >= _LEAST_DISPERSION * counts.sum() else math.nan


def dispersion(problem: Problem) -> Tensor:
    """What one count is about worth in counts that were corrected bin by bin: their variance over their mean."""
    y = problem.y.detach()
    if problem.A.lists_events or y.shape[-1] < _SHORTEST:
        return y.new_ones(y.shape[: -problem.data_ndim])
    unit = problem._data_unit(y)
    y = y / problem.per_data(unit)
    ratio = safe_divide(problem.data_sum(y.diff(n=2) ** 2) / 6, problem.data_sum(y))
    return torch.where(ratio > 0, unit * ratio, 1)


def are_sparse_counts(problem: Problem) -> Tensor:
    """Which scans hold few counts, even if corrected: they often step from zero to about a count's worth."""
    y = problem.y.detach()
    if y.is_complex() or y.shape[-1] < _SHORTEST:
        return y.new_zeros(y.shape[: -problem.data_ndim], dtype=torch.bool)
    steps = (y > 0).diff()
    often = problem.data_sum(steps) > _OFTEN * problem.data_sum(torch.ones_like(steps))
    small = (y != 0) & (y <= _ONE_COUNT * problem.per_data(dispersion(problem)))
    return often & (problem.data_sum(small) == 0)
