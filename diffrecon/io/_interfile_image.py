"""Images in Interfile."""

from pathlib import Path

import numpy as np

from diffrecon.geometry import Grid
from diffrecon.io._files import FORMAT_VERSION, atomic, check_version
from diffrecon.io._interfile import Header
from diffrecon.io._types import Image


def is_image(header: Header) -> bool:
    labelled = header.word("matrix axis label [1]") == "x" or header.word("pet data type") == "image"
    return labelled or header.word("process status") == "reconstructed"


def read_image(header: Header) -> Image:
    check_version(header.count("diffrecon format", FORMAT_VERSION))
    dx = header.number("scaling factor (mm/pixel) [1]")
    shape = [header.count("matrix size [2]"), header.count("matrix size [1]")]
    spacing = [header.number("scaling factor (mm/pixel) [2]", dx), dx]
    if header.count("number of dimensions", 3) > 2:
        keys = ("matrix size [3]", "number of slices", "total number of images")
        thickness = header.number(
            "centre-centre slice separation (pixels)", header.number("slice thickness (pixels)", 1)
        )
        shape.insert(0, next((header.count(key) for key in keys if key in header), 1))
        spacing.insert(0, header.number("scaling factor (mm/pixel) [3]", thickness * dx))
    return Image(header.read(shape), Grid(shape, spacing))


def write_image(path: Path, image: Image) -> None:
    """A header and, beside it, a data file whose ending lacks the h."""
    data, target = image.data.numpy(force=True), path.with_suffix(".v")
    if data.shape != image.grid.shape or np.iscomplexobj(data):
        raise ValueError(f"{path}: Interfile holds one real image, got {data.dtype} of shape {data.shape}; use .h5")
    if not target.name.isprintable() or ";" in target.name or " #" in target.name:
        raise ValueError(f"{target.name!r}: an Interfile header cannot hold this name; leave out ';' and '#'")
    lines = ["!INTERFILE :=", f"diffrecon format := {FORMAT_VERSION}", f"name of data file := {target.name}"]
    lines += ["!type of data := PET", "!PET data type := Image", "process status := Reconstructed"]
    lines += ["imagedata byte order := LITTLEENDIAN", "!number format := float"]
    lines += [f"!number of bytes per pixel := {data.itemsize}", f"number of dimensions := {data.ndim}"]
    for k, (label, size, step) in enumerate(zip("xyz", data.shape[::-1], image.grid.spacing[::-1]), 1):
        lines += [f"matrix axis label [{k}] := {label}", f"!matrix size [{k}] := {size}"]
        lines += [f"scaling factor (mm/pixel) [{k}] := {step!r}"]
    with atomic(path) as header, atomic(target) as binary:
        data.astype(data.dtype.newbyteorder("<")).tofile(binary)
        header.write_text("\n".join([*lines, "!END OF INTERFILE :=", ""]), "utf-8")
