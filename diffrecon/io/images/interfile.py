"""Images in Interfile."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from diffrecon._migrations import FORMAT_VERSION, was_sized
from diffrecon.geometry import Grid
from diffrecon.io._files import atomic
from diffrecon.io._interfile import Header
from diffrecon.io._interfile_place import stir_place
from diffrecon.io._mapped import write_values
from diffrecon.io._stamp import checksum, unit_and_notes
from diffrecon.io._text import parse_number
from diffrecon.scans import Image, placement_of

_ROUNDED = 0.01  # of a pixel, by which a header's six digits may miss
_OF_SCANS = ("direction of rotation", "minimum ring difference per segment", "segment table")
_FIRST = "first pixel offset (mm) [{}]"


def is_image(header: Header) -> bool:
    if header.word("data format") in ("sinogram", "coincidencelist") or "segment table" in header:
        return False
    labelled = header.word("matrix axis label [1]") == "x" or header.word("pet data type") == "image"
    return labelled or header.word("process status") == "reconstructed"


def _step(header: Header, axis: int, default: float | None = None) -> float:
    siemens = f"scale factor (mm/pixel) [{axis}]"
    return header.number(siemens if siemens in header else f"scaling factor (mm/pixel) [{axis}]", default)


def grid_of(header: Header) -> Grid:
    dx = _step(header, 1)
    shape = [header.count("matrix size [2]"), header.count("matrix size [1]")]
    spacing = [_step(header, 2, dx), dx]
    if header.count("number of dimensions", 3) > 2:
        keys = ("matrix size [3]", "number of slices", "total number of images")
        thickness = header.number(
            "centre-centre slice separation (pixels)", header.number("slice thickness (pixels)", 1)
        )
        shape.insert(0, next((header.count(key) for key in keys if key in header), 1))
        spacing.insert(0, _step(header, 3, thickness * dx))
    axes = enumerate(zip(shape[::-1], spacing[::-1]), 1)
    return Grid(shape, spacing, [_middle(header, axis, size, step) for axis, (size, step) in axes])


def _middle(header: Header, axis: int, size: int, step: float) -> float:
    """The grid's centre along an axis, which counts from 1. Writers mean different things by the first pixel."""
    exact = header.number(f"diffrecon center (mm) [{axis}]", 0.0)
    if _FIRST.format(axis) not in header:
        return exact
    first, half = header.number(_FIRST.format(axis)), (size - 1) / 2 * step
    if abs(first + half) < _ROUNDED * step and "diffrecon format" not in header:
        middle = 0.0
    elif "castor version" in header or axis == 3:  # STIR's projectors move the middle slice by this much
        middle = first
    elif header.word("imaging modality") in ("nm", "nucmed"):  # and in SPECT they centre what has the usual offset
        middle = first + size // 2 * step
    else:
        middle = first + half
    middle *= -1 if axis == 2 else 1  # the file's y runs down the rows
    return exact if abs(middle - exact) < _ROUNDED * step else middle


def _affine(header: Header, image: Image) -> Any:
    """Ours, unless the voxels' size has been edited since; or else that of STIR's axes in the patient."""
    if "diffrecon affine" in header:
        is_current = header.numbers("diffrecon affine spacing") == list(image.grid.spacing)
        return np.reshape(header.numbers("diffrecon affine"), (4, 4)) if is_current else None
    if header.word("matrix axis label [1]") != "x" or (place := stir_place(header)) is None:
        return None
    place[:, 0] *= -1  # the x of a grid's own placement points to the right
    return place @ placement_of(image)


def _stamp(header: Header) -> dict[str, Any]:
    unit = header.text("quantification units", "")
    unit = unquote(header.text("diffrecon unit", "")) or (unit if parse_number(unit) is None else "")
    stamp = {"diffrecon_format": header.count("diffrecon format", FORMAT_VERSION), "unit": unit or None}
    stamp |= {"sized": header.word("diffrecon sized") == "true"} if "diffrecon sized" in header else {}
    return stamp | ({"checksum": int(header.text("diffrecon checksum"))} if "diffrecon checksum" in header else {})


def read_image(header: Header) -> Image:
    if not is_image(header) and any(key in header for key in _OF_SCANS):
        raise ValueError("it holds projections; use load_scan, or if not, add 'process status := Reconstructed'")
    if header.word("slice orientation") in ("coronal", "sagittal"):
        raise ValueError(
            f"its slices are {header.word('slice orientation')}, and the format does not say which way they face; to "
            "read them as they are stored, write 'slice orientation := Transverse'"
        )
    grid, stamp, notes = grid_of(header), _stamp(header), list[str]()
    data = header.read(grid.shape, notes, header.frame_count(notes)).squeeze(0)
    unit = unit_and_notes(stamp, data.numpy())["unit"]
    sized = was_sized(stamp, grid.spacing, "diffrecon format" not in header) or set(grid.spacing) != {1.0}
    image = Image(data, grid, unit=unit, notes=notes, sized=sized, frames=header.frames())
    return replace(image, affine=_affine(header, image))


def _listed(numbers: Any) -> str:
    return f"{{{', '.join(map(repr, numbers))}}}"


def _own_keys(image: Image, data: Any) -> dict[str, Any]:
    """What the format has no key for. A unit is percent-encoded, so that no character of it counts as syntax."""
    keys: dict[str, Any] = {"format": FORMAT_VERSION, "sized": image.sized, "checksum": checksum(data)}
    keys |= {f"center (mm) [{k}]": value for k, value in enumerate(image.grid.center, 1)}
    if image.unit:
        keys["unit"] = quote(image.unit, safe="/^*()")
    if image.affine is not None:
        keys |= {"affine": _listed(image.affine.flatten().tolist()), "affine spacing": _listed(image.grid.spacing)}
    return {f"diffrecon {key}": value for key, value in keys.items()}


def _header_text(image: Image, data: Any, name: str) -> str:
    grid = image.grid
    keys = {"name of data file": name} | _own_keys(image, data)
    keys |= {"!type of data": "PET", "!PET data type": "Image", "process status": "Reconstructed"}
    keys |= {"imagedata byte order": "LITTLEENDIAN", "!number format": "float"}
    keys |= {"!number of bytes per pixel": data.itemsize, "number of dimensions": data.ndim}
    for k, (label, size, step) in enumerate(zip("xyz", grid.shape[::-1], grid.spacing[::-1]), 1):
        keys |= {f"matrix axis label [{k}]": label, f"!matrix size [{k}]": size}
        keys |= {f"scaling factor (mm/pixel) [{k}]": step}
    if any(grid.center):  # STIR refuses the offset that would centre an even number of pixels
        *_, y, x = (float(axis[0]) for axis in grid.coordinates())
        keys |= {_FIRST.format(k): first for k, first in enumerate((x, -y, *grid.center[2:]), 1)}
    return "".join(
        ["!INTERFILE :=\n", *(f"{key} := {value}\n" for key, value in keys.items()), "!END OF INTERFILE :=\n"]
    )


def _write(path: Path, content: Any) -> None:
    with path.open("wb") as file:
        write_values(file, content)
        file.flush()
        os.fsync(file.fileno())  # a network's disk may report only now that it is full


def write_image(path: Path, image: Image) -> None:
    """A header and, beside it, a data file whose ending lacks the h. Both are whole before either appears."""
    data, target = image.data.numpy(force=True), path.with_suffix(".v")
    if data.shape != image.grid.shape or np.iscomplexobj(data):
        raise ValueError(f"{path}: Interfile holds one real image, got {data.dtype} of shape {data.shape}; use .h5")
    name = target.name if target.name[0].isalnum() else f"./{target.name}"  # or it may be taken for a list or a quote
    with atomic(path) as header, atomic(target) as binary:
        _write(header, np.frombuffer(_header_text(image, data, name).encode(errors="replace"), np.uint8))
        if Header(header).text("name of data file", "") != name:
            raise ValueError(f"{target.name!r}: an Interfile header cannot hold this name; use letters and digits")
        _write(binary, data.astype(data.dtype.newbyteorder("<"), copy=False))
