"""The layout of the PETRIC challenge: prompts, and beside them the factors and the additive term of STIR's model."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor

from diffrecon._tensors import safe_divide
from diffrecon.geometry import rays_in_each_bin, traits_of, without_timing
from diffrecon.io._inputs import remember_input
from diffrecon.io._interfile import Header
from diffrecon.io.images.interfile import grid_of
from diffrecon.io.pet.interfile_sinogram import read_sinogram
from diffrecon.scans import Scan

PROMPTS, _FACTORS, _ADDITIVE, _IMAGE = "prompts.hs", "mult_factors.hs", "additive_term.hs", "OSEM_image.hv"


def is_petric(path: Path) -> bool:
    return path.name == PROMPTS and any(path.with_name(name).exists() for name in (_FACTORS, _ADDITIVE))


def _beside(path: Path, scan: Scan) -> Tensor:
    """It may lack the axis of time of flight."""
    if not path.exists():
        raise ValueError(f"PETRIC's layout needs {path.name} too; to read the prompts alone, give them another name")
    other = read_sinogram(Header(path))
    remember_input(path)
    if repr(without_timing(other.geometry)) != repr(without_timing(scan.geometry)):
        raise ValueError(f"{path.name} must be of the prompts' {scan.geometry}, got {other.geometry}")
    return other.data if other.geometry.shape == scan.geometry.shape else other.data[..., None]


def read_petric(path: Path) -> Scan:
    """STIR's mean is ``factors · (G x + additive)``, where G averages a bin's pairs of detectors. Ours sums them."""
    scan = read_sinogram(Header(path))
    if traits_of(scan.geometry).parallel or not traits_of(scan.geometry).views:
        raise ValueError("PETRIC's layout is read for cylindrical scanners, without arc correction")
    factors, additive = (_beside(path.with_name(name), scan) for name in (_FACTORS, _ADDITIVE))
    notes = [f"took the efficiencies and the attenuation from {_FACTORS}, and randoms and scatter from {_ADDITIVE}"]
    grid = scan.grid
    if (image := path.with_name(_IMAGE)).exists():
        grid, notes = (
            grid_of(Header(image)),
            [*notes, f"took the grid of {_IMAGE}; its values are ours times a voxel's width"],
        )
    normalization = safe_divide(factors, rays_in_each_bin(scan.geometry))  # type: ignore[arg-type]
    return replace(
        scan, grid=grid, normalization=normalization, background=factors * additive, attenuated=True, notes=notes
    )
