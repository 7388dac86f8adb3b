"""Ordered subsets of few counts. A subset that has no count on a pixel's rays sets it to zero for good."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide
from diffrecon.solvers._problem import Problem

#: Counts on a pixel's rays in one subset. None at all come once in 20,000 draws, which a cold region can still bear.
ENOUGH_COUNTS = 10
_ERASED = 0.02  # of the object's pixels; a few at its rim do no harm


def counts_through_a_pixel(problem: Problem) -> float:
    """About how many counts lie on the rays through one pixel, in the mean. Infinite if no bin is empty."""
    y, shape = problem.y.detach(), problem.A.domain_shape
    least = torch.where(y > 0, y, math.inf).min() if y.numel() else y.new_ones(())  # one count, if they were scaled
    empty = (y == 0).any() | problem.A.lists_events
    counts, any_empty = problem._processes.total(torch.stack([y.sum() / least, empty.to(y)])).tolist()
    if not any_empty:
        return math.inf
    samples = max(y.shape[: -problem.data_ndim].numel(), 1)
    return counts / samples * _pixels_on_a_ray(problem) / math.prod(shape)


def _pixels_on_a_ray(problem: Problem) -> float:
    """A grid's width, or what time of flight leaves of it."""
    width = problem.A.domain_shape[-1]
    parts: list[Any] = list(problem.A.modules())
    for part in parts:
        if (tof := getattr(getattr(part, "scanner", None), "tof", None)) is not None:
            return min(width, (tof.fwhm + tof.spacing) / part.grid.spacing[-1])
    return width


@torch.no_grad()
def warn_of_erased_pixels(method: str, x: Tensor, start: Tensor, problem: Problem, subsets: int) -> None:
    if subsets == 1 or not _checks.readable(x) or not x.numel():
        return
    counts = counts_through_a_pixel(problem)
    # Rays may cross a grid where it is empty, so there is a margin before the counts are known to be enough.
    if counts > 3 * ENOUGH_COUNTS * subsets or not (erased := (x == 0) & (start != 0)).any():
        return
    seen = safe_divide(problem.A.H(problem.y), problem.sensitivity, problem.ndim)
    total, pixels = problem.image_sum(seen), math.prod(problem.A.domain_shape)
    in_object = seen >= problem.per_image(safe_divide(problem.image_sum(seen * seen), total))
    by_chance = counts * seen * pixels < ENOUGH_COUNTS * subsets * problem.per_image(total)
    share = float((erased & in_object & by_chance).sum() / in_object.sum().clamp_min(1))
    if share > _ERASED:
        _checks.warn(
            f"{method} set {share:.0%} of the object's pixels to zero, since {subsets} subsets leave too few counts "
            f"in each; use {max(min(int(counts / ENOUGH_COUNTS), subsets // 2), 1)}, with more iterations",
            RuntimeWarning,
        )
