"""Smooth tubular objects from a few noisy projections, after Bresler and Macovski (IEEE Trans. Acoust. Speech Signal
Process. 35, 1139, 1987)."""

from diffrecon.objects._estimate import estimate
from diffrecon.objects._model import TubeModel, simulate
from diffrecon.objects._tube import Tube, project, rasterize

__all__ = ["Tube", "TubeModel", "estimate", "project", "rasterize", "simulate"]
