"""What ``simulate`` does."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon import _checks
from diffrecon.geometry import corner_radius, plane_of, traits_of
from diffrecon.io import build_geometry, read_sections
from diffrecon.phantoms import half_width
from diffrecon.preprocessing import CT_ENERGY
from diffrecon.scans import in_hounsfield

_PHANTOMS = ("shepp-logan", "dutta-1", "dutta-2", "paired-brain", "random-ellipses", "random-shapes")
_PHANTOMS_3D = ("random-ellipsoids", "jaszczak", "nema")
_FIELD = 256.0  # mm across a phantom that fits its grid
_ROOM = 1.1  # a phantom in mm gets a field this much wider than itself
_SOURCE = 4  # the source's distance in radii of the grid, with the detector as far behind the axis
_BIN = 2.1  # pixels: the magnification of two, and a little for the fan's edge, which grazes the grid's corners
_ROWS = 1.3  # for each slice, since the grid's near side is magnified more than its axis
_COLLIMATOR = (0.0163, 1.466)  # low energy, high resolution
_COUNTS = 1e6  # for PET and SPECT, unless others are given
_MOST_COUNTS = 1e15  # beyond which float64 no longer counts one by one
_BYTES = 64  # for each pixel or ray, with its tables and the steps between
_BODY = 4  # the largest line integral through a head or a slim body


def source(name: str, seed: int | None) -> Any:
    """A phantom or an image."""
    if Path(name).exists():
        return dr.load_phantom(name) if Path(name).suffix.lower() in (".txt", ".csv", ".tsv") else dr.load_image(name)
    _checks.choice("a PHANTOM that is not a file", name, (*_PHANTOMS, *_PHANTOMS_3D))
    make = getattr(dr.phantoms, name.replace("-", "_"))
    return make(seed=seed) if name.startswith(("random", "paired")) else make()


def _usual_geometry(kind: str, grid: dr.Grid, views: int | None) -> Any:
    """A scanner that sees the whole grid, and resolves its pixels."""
    if kind in ("cone", "spect") and grid.ndim == 2:
        raise ValueError(f"--scanner {kind} needs a 3D phantom, got a 2D one; try jaszczak")
    if kind == "fan" and grid.ndim == 3:
        raise ValueError("--scanner fan needs a 2D phantom, got a 3D one; try shepp-logan")
    size, pixel, reach = max(grid.shape[-2:]), min(grid.spacing[-2:]), corner_radius(grid)
    bins = math.ceil(2 * reach / pixel)
    half_turn = views or size
    whole_turn = views or 2 * size
    slices, height = grid.shape[0], grid.spacing[0]
    distances = _SOURCE * reach, 2 * _SOURCE * reach
    # Span 3 gives a plane for each slice.
    rings = ((slices + 1) // 2, 2 * height, 3, min(4, (slices - 1) // 2)) if grid.ndim == 3 else ()
    makers: dict[str, Callable[[], Any]] = {
        "parallel": lambda: dr.ParallelBeam(half_turn, bins, pixel),
        "fan": lambda: dr.FanBeam(whole_turn, bins, _BIN * pixel, *distances),
        "cone": lambda: dr.ConeBeam(
            whole_turn, (math.ceil(_ROWS * slices), bins), (2 * height, _BIN * pixel), *distances
        ),
        "pet": lambda: dr.PETScanner(2 * half_turn, reach, *rings),
        "spect": lambda: dr.SPECTCamera(half_turn, (slices, size), (height, pixel), reach, dr.Collimator(*_COLLIMATOR)),
    }
    return makers[kind]()


def _usual_grid(phantom: Any, size: int | None) -> dr.Grid:
    ndim = phantom.shapes[0].ndim
    size = size or (128 if ndim == 2 else 64)
    field = _FIELD if phantom.unit is None else 2 * _ROOM * phantom.unit * half_width(phantom)
    return dr.Grid((size,) * ndim, field / size)


def _mri_scan(x: Tensor, grid: dr.Grid, flags: dict[str, Any], device: torch.device) -> dr.Scan:
    calibration = min(grid.shape) // 6  # enough of the middle for the coil maps to be estimated
    mask = dr.mri.poisson_disc_mask(grid.shape, flags["acceleration"], calibration, flags["seed"])
    A = dr.MRI(grid, mask, dr.mri.simulate_coil_maps(grid))
    return dr.Scan(A(x.to(device)).cpu(), dr.KSpace(A.range_shape, mask), grid, "mri")


def noiseless_scan(source: Any, flags: dict[str, Any], device: torch.device) -> tuple[dr.Scan, dr.Image]:
    """The scan, and the true image."""
    sections = read_sections(flags["geometry"]) if flags["geometry"] else {}
    geometry = build_geometry(sections["geometry"]) if sections else None
    if isinstance(source, dr.Image):
        grid = source.grid
        x = dr.preprocessing.hounsfield_to_attenuation(source.data, CT_ENERGY) if in_hounsfield(source) else source.data
    else:
        grid = sections.get("grid") or (geometry.default_grid() if geometry else _usual_grid(source, flags["size"]))
        _checks.fits_memory(f"an image of shape {grid.shape}", _BYTES * math.prod(grid.shape), "lower --size")
        x = source.rasterize(grid)
    unused = {
        "size": geometry is not None or isinstance(source, dr.Image),
        "views": geometry is not None or flags["scanner"] == "mri",
    }
    for name in (name for name, is_unused in unused.items() if is_unused and flags[name] is not None):
        raise ValueError(f"leave out --{name}, which the image, the geometry file or the scanner sets")
    if geometry is None and flags["scanner"] == "mri":
        return _mri_scan(x, grid, flags, device), dr.Image(x, grid)

    geometry = geometry or _usual_geometry(flags["scanner"], grid, flags["views"])
    modality = sections.get("modality") or geometry.modality
    x = x.clamp_min(0) if modality in ("pet", "spect") else x
    stacked = grid.ndim == 3 and traits_of(geometry).parallel
    plane = plane_of(grid) if stacked else grid
    size = _BYTES * math.prod(geometry.shape) * (grid.shape[0] if stacked else 1)
    _checks.fits_memory(f"a scan of shape {geometry.shape}", size, "lower --views or --size")
    y = dr.projector(geometry, plane)(x.to(device)).cpu()
    return dr.Scan(y, geometry, plane, modality, slice_spacing=grid.spacing[0] if stacked else None), dr.Image(x, grid)


def add_noise(scan: dr.Scan, truth: dr.Image, flags: dict[str, Any]) -> None:
    """For counts and photons, the truth is scaled too: to give that many counts, or to attenuate as a body does."""
    names = [name for name in ("counts", "noise", "photons") if flags[name] is not None]
    if len(names) > 1 or (scan.modality == "mri" and set(names) - {"noise"}):
        raise ValueError(
            f"give one of --counts, --noise and --photons, and for MRI only --noise; got --{' and --'.join(names)}"
        )
    if not names and scan.modality not in ("pet", "spect"):
        return
    name = names[0] if names else "counts"
    level = _checks.number(f"--{name}", flags[name], 0, _MOST_COUNTS) if names else _COUNTS
    y, seed, factor = scan.data, flags["seed"], 1.0
    if name == "noise":
        noisy = dr.simulation.gaussian_noise(y, level * y.abs().mean(), seed)
        scan.data = noisy * (y != 0) if y.is_complex() else noisy  # unsampled k-space stays empty
    elif name == "counts":
        factor = level / float(y.sum())
        scan.data = dr.simulation.poisson_noise(y.clamp_min(0) * factor, seed=seed)
    else:
        factor = min(_BODY / float(y.max()), 1)
        scan.data = dr.simulation.lambert_beer_noise(y * factor, level, seed)
    truth.data = truth.data * factor
    scan.notes.append(f"added noise: {name} {level:g}, seed {seed}")
