"""From the flags to a scan and its operator."""

import math
from pathlib import Path
from typing import Any

import torch

import diffrecon as dr
from diffrecon import _checks
from diffrecon.cli._shell import say
from diffrecon.datasets import sample_flags, sample_options
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._grid import has_spacing_of
from diffrecon.io._files import existing, reading
from diffrecon.io._geometry import read_sections
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io._text import read_table, read_text
from diffrecon.reconstruction._methods import METHODS, SETTINGS
from diffrecon.scans._scan import centred_placement, in_hounsfield

_PASSED_ON = ("center", "flats", "darks", "stripes", "values", "variable", "energy_window", "trajectory_unit")
# Water has 0.096 per cm at 511 keV and 0.38 at 30 keV. Bone has 0.06 per mm at 60 keV, and soft tissue a third of that.
_PER_CM, _DENSEST = 0.07, 0.5
_ROUNDED = 0.01  # mm, in a header's affine
_PER_CM_IN_INTERFILE = 0.03  # where STIR's unit is the usual one


def _is_sample(name: Path) -> bool:
    return not name.exists() and str(name) in dr.datasets.names()


def with_known_method(name: Path, flags: dict[str, Any]) -> dict[str, Any]:
    """The flags, with the method that a sample needs unless they ask for another."""
    known = sample_flags(str(name)) if _is_sample(name) else {}
    if not known or flags["model"] or flags["stripes"] or flags["method"] not in (None, known["method"]):
        return flags
    given = {setting for setting in SETTINGS if flags[setting] is not None}
    if given - set(METHODS[known["method"]]):
        return flags
    return flags | ({"method": known["method"]} if given & known.keys() else known)


def located(name: Path, flags: dict[str, Any]) -> tuple[Path, dict[str, Any]]:
    """The path of a file or of a sample, and the arguments of ``load_scan``. Flags go before what a sample brings."""
    options = _reader_options(flags)
    if not _is_sample(name):
        return existing(name), options
    path = dr.datasets.fetch(str(name))
    known = sample_options(str(name), path)
    sections = read_sections(known.pop("geometry", {}))
    entry = sections["geometry"] | options["geometry"]["geometry"]
    known |= {key: value for key, value in options.items() if value is not None}
    return path, options | known | {"geometry": sections | options["geometry"] | {"geometry": entry}}


def _reader_options(flags: dict[str, Any]) -> dict[str, Any]:
    sections = read_sections(flags["geometry"] or {})
    entry = {
        name: flags[name] for name in ("spacing", "source_to_origin", "source_to_detector") if flags[name] is not None
    }
    if flags["arc"] is not None and flags["angles"] is not None:
        raise ValueError("give --arc or --angles, not both")
    if flags["arc"] is not None:
        entry["angles"] = {"arc": flags["arc"], "start": flags["start_angle"] or 0.0}
    elif flags["start_angle"] is not None:
        raise ValueError("--start-angle needs --arc")
    if flags["angles"] is not None:
        with reading(existing(flags["angles"]), "a list of angles"):
            if min((angles := read_table(read_text(flags["angles"]))).shape) > 1:
                raise ValueError(f"it must hold one row or one column, got shape {angles.shape}")
        entry["angles"] = angles.ravel().tolist()
    options = {name: flags[name] for name in _PASSED_ON}
    collimator = dr.Collimator(*flags["collimator"]) if flags["collimator"] else None
    return options | {"geometry": sections | {"geometry": sections["geometry"] | entry}, "collimator": collimator}


def _is_per_cm(image: dr.Image, path: Path) -> bool:
    """By its unit, or for want of one by its tissue, which has a tenth or so per cm at any energy in use."""
    if (unit := (image.unit or "").lower()).count("cm") != unit.count("mm"):
        return "cm" in unit
    inside = image.data[image.data > 0.02 * image.data.max()]
    least = _PER_CM_IN_INTERFILE if is_interfile(path) and "diffrecon format" not in Header(path) else _PER_CM
    return len(inside) > 0 and least < float(inside.kthvalue(math.ceil(0.75 * len(inside))).values) < _DENSEST


def _attenuation(path: Path, scan: dr.Scan, energy: float | None) -> Any:
    if scan.modality not in ("pet", "spect"):
        raise ValueError(f"--attenuation is for PET and SPECT, got a {scan.modality.upper()} scan")
    image = dr.load_image(path)
    for note in image.notes if is_interfile(path) else ():
        say(f"{path.name}: {note}")
    grid = scan.image(
        scan.data.new_empty(()).expand(*scan.data.shape[: -len(scan.geometry.shape)], *scan.grid.shape)
    ).grid
    if in_hounsfield(image):
        energy = energy or scan.energy or (511.0 if scan.modality == "pet" else 140.0)
        say(f"converted the CT to attenuation at {energy:g} keV, with its centre at the scanner's")
        return image.to_attenuation(grid, energy).data
    if _is_per_cm(image, path):
        image.data = image.data / 10
        say("took the attenuation map as per cm, and converted it to per mm")
    if image.grid.shape == grid.shape and set(image.grid.spacing) == {1.0}:  # its file gave no spacing
        return image.data
    if image.grid != grid:
        if set(image.grid.spacing) == {1.0}:
            raise ValueError(
                f"{path}: a map without a voxel size must have the image's shape {grid.shape}, got {image.grid.shape}"
            )
        say("resampled the attenuation map, with its centre at the scanner's")
    return image.resample(grid).data


def _field_map(path: Path, scan: dr.Scan) -> Any:
    if not traits_of(scan.geometry).fourier:
        raise ValueError(f"--field-map is for MRI, got a {scan.modality.upper()} scan")
    if scan.geometry.times is None:
        raise ValueError("--field-map needs the samples' times, and the file gives none; store its sample_time_us")
    image = dr.load_image(path)
    if image.data.squeeze().shape[-scan.grid.ndim :] != scan.grid.shape:
        raise ValueError(f"{path}: a field map must have the image's shape {scan.grid.shape}, got {image.grid.shape}")
    if set(image.grid.spacing) != {1.0} and not has_spacing_of(image.grid, scan.grid):
        raise ValueError(f"{path}: a field map must lie on the image's {scan.grid}, got {image.grid}; resample it")
    if image.affine is not None and not torch.allclose(image.affine, centred_placement(image.grid), atol=_ROUNDED):
        _checks.warn(
            f"{path.name} was turned to the patient's axes, and k-space has the readout along the rows; if these "
            "differ, pass the map as .npy, lying like the image"
        )
    say("took the field map in Hz, pixel for pixel")
    return image.data.squeeze()


def prepare(scan: dr.Scan, flags: dict[str, Any], device: Any) -> None:
    """The scan takes the grid and the attenuation that the flags ask for, and moves to the device."""
    size, pixel, grid = flags["size"], flags["pixel_size"], scan.grid
    if traits_of(scan.geometry).fourier and (size or pixel or flags["image_model"]):
        raise ValueError("k-space sets the image's grid, so leave out --size, --pixel-size and --image-model")
    if size or pixel is not None:
        pixel = _checks.positive("--pixel-size", grid.extent[-1] / size if pixel is None else pixel)
        size = size or max(round(grid.extent[-1] / pixel), 1)
        scan.grid = dr.Grid((*grid.shape[:-2], size, size), (*grid.spacing[:-2], pixel, pixel), grid.center)
        if scan.attenuation is not None:
            scan.attenuation = dr.Image(scan.attenuation, grid).resample(scan.grid).data
    _checks.fits_memory(f"an image of shape {scan.grid.shape}", 16 * math.prod(scan.grid.shape), "lower --size")
    if flags["attenuation"] is not None:
        scan.attenuation = _attenuation(flags["attenuation"], scan, flags["energy"])
    elif flags["energy"] is not None:
        _checks.warn("--energy has no effect without --attenuation")
    if flags["field_map"] is not None:
        scan.field_map = _field_map(flags["field_map"], scan)
    scan.data = scan.data.to(device)


def operator(scan: dr.Scan, flags: dict[str, Any]) -> dr.LinearOperator:
    options = {} if flags["image_model"] is None else {"model": flags["image_model"]}
    return scan.projector(**options).to(scan.data.device)
