"""Grids and scanners: where the pixels and the rays are."""

from diffrecon.geometry._frames import Frames
from diffrecon.geometry._geometry import Geometry
from diffrecon.geometry._grid import Grid
from diffrecon.geometry.ct.beams import FanBeam, ParallelBeam
from diffrecon.geometry.ct.cone import ConeBeam, FreeConeBeam
from diffrecon.geometry.ct.parallel_3d import ParallelBeam3D
from diffrecon.geometry.ct.planes import Radon3D
from diffrecon.geometry.mri.kspace import EchoPlanar, KSpace, SpinWarp
from diffrecon.geometry.pet.detectors import DetectorArray
from diffrecon.geometry.pet.list_mode import ListMode
from diffrecon.geometry.pet.rings import TOF, PETScanner
from diffrecon.geometry.spect.camera import SPECTCamera
from diffrecon.geometry.spect.response import Collimator, Scatter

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
