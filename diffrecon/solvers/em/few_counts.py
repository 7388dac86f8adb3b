"""How many ordered subsets a scan bears. A subset that has no count on a pixel's rays sets it to zero for good."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, safe_divide
from diffrecon.geometry import TOF
from diffrecon.operators import temporal_bases
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.counts import are_sparse_counts, dispersion

_ENOUGH = 10  # counts on a pixel's rays in a subset; none at all come once in 20,000 draws, which a cold region bears
_TOLERATED = 7  # a user's subsets stand down to this, so that the estimate's noise does not overrule a good choice
_SINGLES = 0.1  # of the bins that have counts; if fewer have just one, an empty bin is no accident
_LONE = 0.7  # of the bins that have counts; no shadow has as many without a filled bin on either side
_POOR = 0.2  # the share of slices that may have fewer counts than the subsets are chosen for
_EMPTY = 0.2  # counts through a pixel; a slice with fewer lies beyond the object
_FAINT = 0.02  # of the fullest slice; one with fewer holds too little of the activity to slow all others
_VANISHING = 1e-6  # of the largest datum; less is a floor that was put under empty bins


def _by_frame(bins: Tensor, problem: Problem) -> Tensor:
    """``(..., frames)``: how many of these bins each has. A static scan has one frame."""
    if not temporal_bases(problem.A) or problem.data_ndim < 2:
        return problem.data_sum(bins)[..., None]
    return problem._processes.total(bins.movedim(1 - problem.data_ndim, -1).flatten(-problem.data_ndim, -2).sum(-2))


def _tallies(problem: Problem) -> Tensor | None:
    """The data in counts, with zeros for a scan that clearly has plenty. None if all have."""
    y, axes = problem.y.detach(), last(problem.data_ndim)
    if problem.A.lists_events:  # of which several lists are padded to one length
        return ((y > 0) & (problem.data_ndim == 1 or problem.A(y.new_ones(problem.A.domain_shape)) > 0)).to(y)
    filled = y > _VANISHING * y.amax(axes, keepdim=True)
    least = torch.where(filled, y, math.inf).amin(axes, keepdim=True)
    singles, full = (_by_frame(bins, problem) for bins in (filled & (y < 1.01 * least), filled))
    scarce = ((singles > _SINGLES * full).any(-1) | (full == 0).all(-1)) & (problem.data_sum(~filled) > 0)
    # Counts that were corrected bin by bin have no common size.
    lone = filled[..., 1:-1] & ~filled[..., :-2] & ~filled[..., 2:]
    corrected = (problem.data_sum(lone) > _LONE * full.sum(-1)) | are_sparse_counts(problem)
    if not (scarce | corrected).any():
        return None
    size = torch.where(problem.per_data(scarce), least, problem.per_data(dispersion(problem)))
    return y / size * problem.per_data(scarce | corrected)


def _counts_by_slice(problem: Problem, most_in_a_bin: float = math.inf) -> Tensor | None:
    """``(..., slices)``: about how many counts lie on a pixel's rays. It is infinite, or None, if clearly plenty."""
    if (tallies := _tallies(problem)) is None:
        return None
    tallies = tallies.clamp_max(most_in_a_bin)
    total = problem.data_sum(tallies)
    mean = (total * _pixels_on_a_ray(problem) / math.prod(problem.A.domain_shape))[..., None]
    if problem.ndim > 2:
        seen = safe_divide(problem.A.H(tallies), problem.sensitivity, problem.ndim).detach()
        slices = seen.mean((-2, -1)).flatten(2 - problem.ndim)
        mean = mean * safe_divide(slices, slices.mean(-1, keepdim=True))
    plenty = (total == 0) & (problem.data_sum(problem.y) > 0)
    return torch.where(plenty[..., None], math.inf, mean)


def _pixels_on_a_ray(problem: Problem) -> float:
    """A grid's width, or what time of flight leaves of it."""
    width = problem.A.domain_shape[-1]
    parts: list[Any] = list(problem.A.modules())
    for part in parts:
        if isinstance(tof := getattr(getattr(part, "scanner", None), "tof", None), TOF):
            return min(width, (tof.fwhm + tof.spacing) / part.grid.spacing[-1])
    return width


def _poor_level(slices: Tensor, faint: float = 0) -> Tensor:
    """Along the last axis: the counts that all but the poorest slices of the object reach."""
    fullest = slices.amax(-1, keepdim=True)
    floor = (faint * fullest.nan_to_num(posinf=0)).clamp_min(_EMPTY).minimum(fullest)
    beyond = (slices < floor).sum(-1, keepdim=True)
    return slices.sort().values.gather(-1, beyond + (_POOR * (slices.shape[-1] - beyond)).long())[..., 0]


def bearable_subsets(problem: Problem, most: int) -> int:
    """One number for a whole batch: as many as leave enough counts in each, also in the poorer slices and frames."""
    slices = _counts_by_slice(problem)
    return most if slices is None else int((_poor_level(slices.flatten()) / _ENOUGH).clamp(1, most))


def subsets_by_scan(problem: Problem, most: int) -> Tensor:
    """Likewise for each scan by itself."""
    if (slices := _counts_by_slice(problem)) is None:
        return problem.y.new_full((), most, dtype=torch.long)
    return (_poor_level(slices) / _ENOUGH).clamp(1, most).long()


def merged_counts(problem: Problem, subsets: int) -> int | Tensor:
    """What merging leaves of these subsets: one divisor of their number, or, if the scans differ, one for each.

    The data are read once in a call. Where they cannot be, or only by making a device wait, nothing is merged.
    """
    key, y = ("subsets", subsets), problem.y
    if subsets > 1 and y.numel() and _checks.may_look(y) and key not in problem._verdicts:
        counts = _divisors_by_scan(problem, subsets)
        problem._verdicts[key] = int(counts.max()) if counts.min() == counts.max() else counts
    return problem._verdicts.get(key, subsets)


def _divisors_by_scan(problem: Problem, subsets: int) -> Tensor:
    # One subset stands for all, at a fraction of the cost. A hot spot's counts do not serve the pixels off its rays.
    slices = _counts_by_slice(problem._subset(subsets, 0), _ENOUGH)
    if slices is None:
        return torch.tensor(subsets, device="cpu")
    frames = problem.A.domain_shape[0] if temporal_bases(problem.A) and problem.ndim > 2 else 1
    by_frame = _poor_level(subsets * slices.unflatten(-1, (frames, -1)), _FAINT)
    active = by_frame >= by_frame.amax(-1, keepdim=True).clamp_max(_EMPTY)
    level = torch.where(active, by_frame, math.inf).amin(-1)
    counts = torch.ones_like(level, dtype=torch.long)
    for divisor in (k for k in range(2, subsets) if subsets % k == 0):
        counts = torch.where(level >= _ENOUGH * divisor, divisor, counts)
    return torch.where((level >= _TOLERATED * subsets) | (problem.data_sum(problem.y) == 0), subsets, counts)
