"""The table behind the back-projection of a helix."""

from dataclasses import dataclass

from torch import Tensor

LEAST_PRESENCE = 1e-6  # a voxel that a direction's views see less is left out of it
NEAREST = 1e-3  # of the source's distance: the least depth, which keeps a voxel at the source finite


@dataclass(frozen=True)
class HelixMap:
    """Views that are parallel as seen along z. Of ``n`` directions, view ``m`` has ``m % n``, in half turn ``m // n``.

    A pixel lies ``t, s = ±forms[direction] @ (row, column, 1)`` across and along the rays, in units of the source's
    distance, with the minus in odd half turns. It reads bin ``centre + t * rate``. Its ray has the fan angle ``γ =
    asin(t)``, and its depth is ``(cos γ + s) cos γ``. Slice ``k`` reads row ``middle + (low + k rise - climb (m π / n
    + γ)) / depth``. Each direction adds the mean of its views, weighted by the ``presence`` of their rows; the data
    hold that weight already.
    """

    shape: tuple[int, ...]
    views: int
    bins: int
    forms: Tensor
    presence: Tensor
    constants: tuple[float, ...]  # centre, rate, middle, low, rise, climb
