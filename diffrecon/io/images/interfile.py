"""Images in Interfile."""

from pathlib import Path

import numpy as np

from diffrecon import _checks
from diffrecon._migrations import FORMAT_VERSION, check_version, was_sized
from diffrecon.geometry import Grid
from diffrecon.io._files import atomic
from diffrecon.io._interfile import POSITION, Header
from diffrecon.io._text import parse_number
from diffrecon.scans import Image

_OF_SCANS = ("direction of rotation", "minimum ring difference per segment", "segment table")


def is_image(header: Header) -> bool:
    if header.word("data format") in ("sinogram", "coincidencelist") or "segment table" in header:
        return False
    labelled = header.word("matrix axis label [1]") == "x" or header.word("pet data type") == "image"
    return labelled or header.word("process status") == "reconstructed"


def _step(header: Header, axis: int, default: float | None = None) -> float:
    siemens = f"scale factor (mm/pixel) [{axis}]"
    return header.number(siemens if siemens in header else f"scaling factor (mm/pixel) [{axis}]", default)


def read_image(header: Header) -> Image:
    check_version(header.count("diffrecon format", FORMAT_VERSION))
    dx, notes = _step(header, 1), list[str]()
    if not is_image(header) and any(key in header for key in _OF_SCANS):
        _checks.warn(f"{header.path.name} holds projections, which are read as they are stored; see load_scan")
    shape = [header.count("matrix size [2]"), header.count("matrix size [1]")]
    spacing = [_step(header, 2, dx), dx]
    if header.count("number of dimensions", 3) > 2:
        keys = ("matrix size [3]", "number of slices", "total number of images")
        thickness = header.number(
            "centre-centre slice separation (pixels)", header.number("slice thickness (pixels)", 1)
        )
        shape.insert(0, next((header.count(key) for key in keys if key in header), 1))
        spacing.insert(0, _step(header, 3, thickness * dx))
    data = header.read(shape, notes, header.frame_count(notes))
    header.note_unapplied(
        POSITION | {"slice orientation": ("transverse", "unknown"), "calibration factor": (1, -1)}, notes
    )
    _note_shift(header, shape, spacing, notes)
    unit = header.text("diffrecon unit", header.text("quantification units", ""))
    unit_or_none = unit if unit and parse_number(unit) is None else None
    center = [header.number(f"diffrecon center (mm) [{k + 1}]", 0.0) for k in range(len(shape))]
    stamp = {"sized": header.word("diffrecon sized") == "true"} if "diffrecon sized" in header else {}
    sized, grid = was_sized(stamp, spacing, "diffrecon format" not in header), Grid(shape, spacing, center)
    return Image(data.squeeze(0), grid, unit=unit_or_none, notes=notes, sized=sized, frames=header.frames())


def _note_shift(header: Header, shape: list[int], spacing: list[float], notes: list[str]) -> None:
    """STIR puts pixel ``n // 2`` on the scanner's axis, or any other one if the header says so."""
    centred = [-(shape[-axis] - 1) / 2 * spacing[-axis] for axis in (1, 2)]
    shifts = [header.number(f"first pixel offset (mm) [{k}]", first) - first for k, first in enumerate(centred, 1)]
    if max(map(abs, shifts)) > 0.1 * min(spacing[-2:]):
        notes.append(
            "centred the image, whose middle the header puts {:.3g} mm along x and {:.3g} mm along y".format(*shifts)
        )


def write_image(path: Path, image: Image) -> None:
    """A header and, beside it, a data file whose ending lacks the h."""
    data, target = image.data.numpy(force=True), path.with_suffix(".v")
    if data.shape != image.grid.shape or np.iscomplexobj(data):
        raise ValueError(f"{path}: Interfile holds one real image, got {data.dtype} of shape {data.shape}; use .h5")
    if not target.name.isprintable() or ";" in target.name or " #" in target.name:
        raise ValueError(f"{target.name!r}: an Interfile header cannot hold this name; leave out ';' and '#'")
    lines = ["!INTERFILE :=", f"diffrecon format := {FORMAT_VERSION}", f"name of data file := {target.name}"]
    lines += [f"diffrecon center (mm) [{k}] := {value!r}" for k, value in enumerate(image.grid.center, 1)]
    lines += [
        f"diffrecon sized := {image.sized}",
        "!type of data := PET",
        "!PET data type := Image",
        "process status := Reconstructed",
    ]
    lines += ["imagedata byte order := LITTLEENDIAN", "!number format := float"]
    lines += [f"!number of bytes per pixel := {data.itemsize}", f"number of dimensions := {data.ndim}"]
    if image.unit and image.unit.isprintable():
        lines.append(f"diffrecon unit := {image.unit}")
    for k, (label, size, step) in enumerate(zip("xyz", data.shape[::-1], image.grid.spacing[::-1]), 1):
        lines += [f"matrix axis label [{k}] := {label}", f"!matrix size [{k}] := {size}"]
        lines += [f"scaling factor (mm/pixel) [{k}] := {step!r}"]
    with atomic(path) as header, atomic(target) as binary:
        data.astype(data.dtype.newbyteorder("<")).tofile(binary)
        header.write_text("\n".join([*lines, "!END OF INTERFILE :=", ""]), "utf-8")
