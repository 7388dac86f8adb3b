"""Grids and scanners: where the pixels and the rays are."""

from diffrecon.geometry._beams import FanBeam, ParallelBeam
from diffrecon.geometry._cone import ConeBeam, FreeConeBeam
from diffrecon.geometry._detectors import DetectorArray
from diffrecon.geometry._frames import Frames
from diffrecon.geometry._geometry import Geometry
from diffrecon.geometry._grid import Grid
from diffrecon.geometry._kspace import EchoPlanar, KSpace, SpinWarp
from diffrecon.geometry._listmode import ListMode
from diffrecon.geometry._parallel_3d import ParallelBeam3D
from diffrecon.geometry._pet import TOF, PETScanner
from diffrecon.geometry._planes import Radon3D
from diffrecon.geometry._response import Collimator, Scatter
from diffrecon.geometry._spect import SPECTCamera

__all__ = [
    "TOF",
    "Collimator",
    "ConeBeam",
    "DetectorArray",
    "EchoPlanar",
    "FanBeam",
    "Frames",
    "FreeConeBeam",
    "Geometry",
    "Grid",
    "KSpace",
    "ListMode",
    "PETScanner",
    "ParallelBeam",
    "ParallelBeam3D",
    "Radon3D",
    "SPECTCamera",
    "Scatter",
    "SpinWarp",
]
