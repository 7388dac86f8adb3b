"""Scatter in SPECT from the energy windows beside a photopeak."""

import math
from collections.abc import Sequence

from torch import Tensor

from diffrecon._tensors import safe_divide, smoothed

_ENOUGH = 100  # counts under the kernel, which leave a noise of 10%
_WIDEST = 18.0  # mm, as a deviation; scatter itself is blurred by about twice that


def smoothed_window(counts: Tensor, spacing: Sequence[float]) -> Tensor:
    """Frames ``(..., rows, bins)``, blurred as far as their counts need. Each keeps its total.

    A background of zeros and spikes would call most scattered counts true ones, since an image cannot be negative.
    """
    widest = _WIDEST / math.sqrt(math.prod(spacing))
    blurred = smoothed(counts, 2, widest)
    usual = float(safe_divide(blurred.square().sum(), blurred.sum()))  # in a bin under the body
    if not usual > 0:
        return counts
    smooth = smoothed(counts, 2, min(math.sqrt(_ENOUGH / (4 * math.pi * usual)), widest))
    return smooth * safe_divide(counts.sum((-2, -1), keepdim=True), smooth.sum((-2, -1), keepdim=True))
