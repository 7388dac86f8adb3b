"""A sinogram with fewer views and bins, turned so that its arc is centred on zero."""

import math
from typing import NamedTuple

from torch import Tensor

from diffrecon.geometry._angles import shortest_turn
from diffrecon.geometry._grid import overlaps
from diffrecon.geometry._orbit import fixed
from diffrecon.geometry.ct.beams import Beam

_SLACK = 1e-3  # of a step; rounding must not decide which group a view joins, or how many bins fit


class Coarsened(NamedTuple):
    """``views @ y @ bins.T`` are the data of ``beam``, for the object turned back by the angle ``turn``."""

    beam: Beam
    views: Tensor
    bins: Tensor
    turn: float


def coarsened(beam: Beam, pixel: float, view_step: float) -> Coarsened:
    """Bins that are ``pixel`` wide at the axis, and views ``view_step`` radians apart. Neither is ever made finer."""
    other = fixed(beam)
    turn = math.atan2(beam.angles.sin().sum(), beam.angles.cos().sum())
    angles = shortest_turn(beam.angles - turn)
    groups = ((angles - angles.min()) / view_step + _SLACK).floor()
    members = (groups.unique()[:, None] == groups).double()
    views = members / members.sum(1, keepdim=True)
    other.angles = views @ angles

    other.spacing = max(pixel / beam._shrinking(), beam.spacing)
    other.bins = max(math.floor(beam.bins * beam.spacing / other.spacing + _SLACK), 1)
    return Coarsened(other, views, overlaps(other.bins, other.spacing, beam.bins, beam.spacing), turn)
