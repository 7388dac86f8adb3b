"""Line integrals from counts, and in place of data that are left out."""

from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import fill_bins

HALF_A_COUNT = 0.5  # what an empty bin stands for, so that its logarithm is finite


def logged_counts(counts: Tensor, blank: Tensor) -> Tensor:
    """Line integrals from counts and the open beam's. An empty bin counts as half a photon.

    Bins without a beam are interpolated.
    """
    blank = blank.to(counts)
    return without_left_out((blank.clamp_min(HALF_A_COUNT) / counts.clamp_min(HALF_A_COUNT)).log(), blank)


def without_left_out(lines: Tensor, weights: Tensor) -> Tensor:
    """Data of weight zero may be anything, so they are interpolated."""
    return lines if _checks.may_look(weights) and weights.all() else fill_bins(lines, (weights > 0).expand_as(lines))
