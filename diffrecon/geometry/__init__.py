"""Grids and scanners: where the pixels and the rays are."""

from diffrecon.geometry._beams import FanBeam, ParallelBeam
from diffrecon.geometry._grid import Grid

__all__ = ["FanBeam", "Grid", "ParallelBeam"]
