"""The table behind the back-projection of FBP."""

from dataclasses import dataclass

from torch import Tensor

#: The least depth. A pixel at or behind the source counts as this deep, and so has a finite place and weight.
NEAREST = 1e-3


@dataclass(frozen=True)
class PixelMap:
    """Where each view sees each pixel.

    With ``u, depth = forms[view] @ (row, column, 1)``, the pixel reads bin ``centre + u / depth`` with weight
    ``1 / depth²``. On a curved detector ``τ = curvature * u / depth`` is the tangent of the fan angle; the bin is
    ``centre + atan(τ) / curvature`` and the weight is divided by ``1 + τ²``. A cone beam has ``heights = (slices, rows,
    middle, low, rise)``: slice ``k`` reads row ``middle + (low + k rise) / depth``.
    """

    shape: tuple[int, ...]
    bins: int
    forms: Tensor
    centre: float
    curvature: float
    heights: tuple[int, int, float, float, float] | None = None
