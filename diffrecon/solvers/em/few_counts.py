"""Ordered subsets of few counts. A subset that has no count on a pixel's rays sets it to zero for good."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, safe_divide
from diffrecon.geometry import TOF
from diffrecon.solvers.core.problem import Problem

#: Counts on a pixel's rays in one subset. None at all come once in 20,000 draws, which a cold region can still bear.
ENOUGH_COUNTS = 10
_SINGLES = 0.1  # of the bins that have counts; if fewer have just one, an empty bin is no accident
_POOR = 0.2  # the share of slices and frames that may have fewer counts than the subsets are chosen for
_EMPTY = 0.2  # counts through a pixel; a slice with fewer lies beyond the object
_ERASED = 0.03  # of the object's pixels; a few at its rim do no harm


def _counts_by_pixel(problem: Problem) -> Tensor | None:
    """``(..., *image)``: about how many counts lie on each pixel's rays. None if there are clearly plenty."""
    y = problem.y.detach()
    least = torch.where(y > 0, y, math.inf).min() if y.numel() else y.new_ones(())  # one count, if they were scaled
    tallies = torch.stack([(y == least).sum(), (y > 0).sum(), (y == 0).sum()]).to(y)
    singles, filled, empty = problem._processes.total(tallies).tolist()
    if singles <= _SINGLES * filled or not (empty or problem.A.lists_events):
        return None
    seen = safe_divide(problem.A.H(y), problem.sensitivity, problem.ndim)
    crossings = problem.data_sum(y / least) * _pixels_on_a_ray(problem)
    return seen * problem.per_image(safe_divide(crossings, problem.image_sum(seen)))


def _pixels_on_a_ray(problem: Problem) -> float:
    """A grid's width, or what time of flight leaves of it."""
    width = problem.A.domain_shape[-1]
    parts: list[Any] = list(problem.A.modules())
    for part in parts:
        if isinstance(tof := getattr(getattr(part, "scanner", None), "tof", None), TOF):
            return min(width, (tof.fwhm + tof.spacing) / part.grid.spacing[-1])
    return width


def _subsets_for(counts: Tensor, ndim: int, most: int) -> int:
    slices = counts.mean(last(min(ndim, 2))).flatten()
    slices = slices[slices >= min(_EMPTY, float(slices.max()))]
    poor_level = float(slices.kthvalue(math.floor(_POOR * len(slices)) + 1).values)
    return max(min(int(poor_level / ENOUGH_COUNTS), most), 1)


@torch.no_grad()
def bearable_subsets(problem: Problem, most: int) -> int:
    """As many as leave enough counts in each, also in the poorer slices and frames."""
    counts = _counts_by_pixel(problem)
    return most if counts is None else _subsets_for(counts, problem.ndim, most)


@torch.no_grad()
def warn_of_erased_pixels(method: str, x: Tensor, start: Tensor, problem: Problem, subsets: int) -> None:
    if subsets == 1 or not _checks.checkable(x) or not (erased := (x == 0) & (start != 0)).any():
        return
    if (counts := _counts_by_pixel(problem)) is None:
        return
    plane = last(min(problem.ndim, 2))
    means = counts.mean(plane, keepdim=True)
    in_object = counts * means >= (counts * counts).mean(plane, keepdim=True)  # above the mean that each count sees
    in_object &= (means >= min(_EMPTY, float(means.max()))) & (counts > 0)
    by_chance = erased & in_object & (counts < ENOUGH_COUNTS * subsets)
    if (share := float(by_chance.sum() / in_object.expand_as(by_chance).sum().clamp_min(1))) > _ERASED:
        fewer = _subsets_for(counts, problem.ndim, subsets // 2)
        _checks.warn(
            f"{method} set {share:.0%} of the object's pixels to zero, since {subsets} subsets leave too few counts "
            f"in each; use {fewer}, with more iterations",
            RuntimeWarning,
        )
