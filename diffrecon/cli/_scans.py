"""From the flags to a scan and its operator."""

import math
from pathlib import Path
from typing import Any

import diffrecon as dr
from diffrecon import _checks
from diffrecon.cli._shell import say
from diffrecon.geometry._geometry import traits_of
from diffrecon.io._files import existing, reading
from diffrecon.io._geometry import read_sections
from diffrecon.io._text import read_table, read_text
from diffrecon.io._types import in_hounsfield


def locate(name: Path) -> Path:
    """A path, or the name of a sample data set."""
    return dr.datasets.fetch(str(name)) if not name.exists() and str(name) in dr.datasets.names() else existing(name)


def reader_options(flags: dict[str, Any]) -> dict[str, Any]:
    """The arguments of ``load_scan``."""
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
    options = {name: flags[name] for name in ("center", "flats", "darks", "stripes", "variable", "energy_window")}
    collimator = dr.Collimator(*flags["collimator"]) if flags["collimator"] else None
    return options | {"geometry": sections | {"geometry": sections["geometry"] | entry}, "collimator": collimator}


def _attenuation(path: Path, scan: dr.Scan, energy: float | None) -> Any:
    if scan.modality not in ("pet", "spect"):
        raise ValueError(f"--attenuation is for PET and SPECT, got a {scan.modality.upper()} scan")
    image = dr.load_image(path)
    grid = scan.image(
        scan.data.new_empty(()).expand(*scan.data.shape[: -len(scan.geometry.shape)], *scan.grid.shape)
    ).grid
    if in_hounsfield(image):
        energy = energy or scan.energy or (511.0 if scan.modality == "pet" else 140.0)
        say(f"converted the CT to attenuation at {energy:g} keV, with its centre at the scanner's")
        return image.to_attenuation(grid, energy).data
    if image.grid.shape == grid.shape and set(image.grid.spacing) == {1.0}:  # its file gave no spacing
        return image.data
    if image.grid != grid:
        if set(image.grid.spacing) == {1.0}:
            raise ValueError(
                f"{path}: a map without a voxel size must have the image's shape {grid.shape}, got {image.grid.shape}"
            )
        say("resampled the attenuation map, with its centre at the scanner's")
    return image.resample(grid).data


def prepare(scan: dr.Scan, flags: dict[str, Any], device: Any) -> dr.LinearOperator:
    """The operator that the flags ask for. The scan takes its grid, and moves to the device."""
    size, pixel, grid = flags["size"], flags["pixel_size"], scan.grid
    options = {} if flags["image_model"] is None else {"model": flags["image_model"]}
    if traits_of(scan.geometry).fourier and (size or pixel or options):
        raise ValueError("k-space sets the image's grid, so leave out --size, --pixel-size and --image-model")
    if size or pixel is not None:
        pixel = _checks.positive("--pixel-size", grid.extent[-1] / size if pixel is None else pixel)
        size = size or max(round(grid.extent[-1] / pixel), 1)
        scan.grid = dr.Grid((*grid.shape[:-2], size, size), (*grid.spacing[:-2], pixel, pixel))
        if scan.attenuation is not None:
            scan.attenuation = dr.Image(scan.attenuation, grid).resample(scan.grid).data
    _checks.fits_memory(f"an image of shape {scan.grid.shape}", 16 * math.prod(scan.grid.shape), "lower --size")
    if flags["attenuation"] is not None:
        scan.attenuation = _attenuation(flags["attenuation"], scan, flags["energy"])
    A = scan.projector(**options).to(device)
    scan.data = scan.data.to(device)
    return A
