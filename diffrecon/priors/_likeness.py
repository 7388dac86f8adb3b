"""How alike neighbouring pixels are in the guides, which are ``(guides, ..., *image)``."""

import itertools
import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._tensors import last, safe_divide
from diffrecon.priors._neighbors import Shift, Spacing, distance, opposite, reached

_WIDEST = 15  # pixels across a window; each of its pixels costs a pass over the image


def check_window(size: int | None) -> int | None:
    if size is not None and _checks.integer("size", size, 3, _WIDEST) % 2 == 0:
        raise ValueError(f"size must be odd, got {size}")
    return size


def window(ndim: int, size: int | None, spacing: Spacing) -> list[Shift]:
    """The shifts to the other pixels of a window, the nearest first, and each beside its opposite."""
    if size is None:
        size = 5 if ndim < 3 else 3  # about 25 neighbours either way
    steps = range(-(size // 2), size // 2 + 1)
    half = [shift for shift in itertools.product(steps, repeat=ndim) if shift > (0,) * ndim]
    half.sort(key=lambda shift: distance(shift, spacing))
    return [side for shift in half for side in (shift, opposite(shift))]


def _inserted(value: Tensor, *ranked: Tensor) -> tuple[Tensor, ...]:
    """Values in rising order, with one more among them."""
    lower = []
    for other in ranked:
        lower.append(torch.minimum(other, value))
        value = torch.maximum(other, value)
    return *lower, value


class Likeness:
    """Compares each pixel with its neighbours. Each guide counts in units of its own standard deviation."""

    def __init__(self, guides: Tensor, ndim: int) -> None:
        self.guides, self.ndim = guides, ndim
        variance = guides.var(last(ndim), correction=0, keepdim=True)
        self.precision = safe_divide(guides.new_ones(()), variance)

    def gap(self, shift: Shift) -> Tensor:
        """The squared difference from each pixel to the one at this shift; infinite where that lies outside."""
        there, here = reached(shift), reached(opposite(shift))
        gaps = torch.full_like(self.guides[0], math.inf)
        gaps[here] = ((self.guides[there] - self.guides[here]).square() * self.precision).sum(0)
        return gaps

    def choose(self, shifts: list[Shift], count: int) -> dict[Shift, Tensor]:
        """For each shift, the pixels that have that neighbour among their ``count`` most alike. Ties go by order."""
        if count > len(shifts):
            raise ValueError(f"nearest must be at most the window's {len(shifts)} neighbours, got {count}; raise size")
        # Sorting by insertion holds only ``count`` images, however large the window is.
        best = [torch.full_like(self.guides[0], math.inf)] * count
        for shift in shifts:
            best = list(elementwise(_inserted, self.ndim, self.gap(shift).detach(), *best))[:count]
        limit = best[-1]
        ties_wanted = torch.stack([gap == limit for gap in best]).sum(0, dtype=torch.int16) * limit.isfinite()
        chosen = {}
        for shift in shifts:
            gap = self.gap(shift).detach()
            tie = (gap == limit) & (ties_wanted > 0)
            ties_wanted = ties_wanted - tie.short()
            chosen[shift] = (gap < limit) | tie
        return chosen
