"""The events of a PET ring, with the small tables from which their rays follow."""

from typing import NamedTuple

from torch import Tensor


class EventEnds(NamedTuple):
    """Lengths are in mm."""

    events: Tensor  # (n, 4 or 5): ring, detector, ring, detector, and perhaps a bin of time of flight
    tubes: Tensor  # (detectors, detectors): negative where a line runs from the second detector to the first
    places: Tensor  # (detectors, 2): y and x
    heights: Tensor  # (rings, rings, 2): z of a line's two ends, which the planes of a span share
    windows: Tensor  # (bins, 3): as for ``Rays3D.through``; empty without time of flight
