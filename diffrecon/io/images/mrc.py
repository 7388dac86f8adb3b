"""MRC2014, the format of electron microscopy: volumes, and tilt series."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import check_size
from diffrecon.io._geometry import read_angles
from diffrecon.io._text import read_text
from diffrecon.io.ct.projections import Projections, Stack
from diffrecon.scans import Image

MRC = (".mrc", ".mrcs", ".st", ".ali", ".rec")
_ANGSTROM = 1e-7  # mm


def _opened(path: Path) -> tuple[Any, list[float] | None]:
    """The mapped values ``(z, y, x)``, and their steps in mm if the header has any."""
    import mrcfile

    with mrcfile.open(path, header_only=True) as file:
        header = file.header
    shape, dtype = (int(header.nz), int(header.ny), int(header.nx)), mrcfile.utils.data_dtype_from_header(header)
    if path.stat().st_size < (start := header.nbytes + int(header.nsymbt)) + math.prod(shape) * dtype.itemsize:
        raise ValueError(f"it was cut short, and does not hold the {shape} values that its header gives")
    values = np.memmap(path, dtype, "r", start, shape)
    if sorted(stored := [int(header.maps), int(header.mapr), int(header.mapc)]) == [1, 2, 3]:
        values = values.transpose([stored.index(axis) for axis in (3, 2, 1)])
    steps = [float(header.cella[axis]) / max(int(header[f"m{axis}"]), 1) * _ANGSTROM for axis in "zyx"]
    if not min(steps[1:]) > 0:
        return values, None
    return values, [steps[0] or steps[2], *steps[1:]]


def read_volume(path: Path) -> Image:
    values, steps = _opened(path)
    check_size("the image", values.shape)
    data = as_tensor("image", values[:, ::-1])  # its y grows with the row, and ours against it
    data = data[0] if len(data) == 1 else data
    return Image(data, Grid(data.shape, steps[-data.ndim :] if steps else 1.0), sized=steps is not None)


def angle_file(path: Path) -> Path | None:
    beside = {other.name.lower(): other for other in path.parent.iterdir()}
    names = (f"{path.stem}.tlt", f"{path.stem}.rawtlt", f"{path.name}.mdoc", f"{path.stem}.mdoc")
    return next((beside[name.lower()] for name in names if name.lower() in beside), None)


def read_tilt_series(path: Path) -> Projections:
    values, steps = _opened(path)
    raw = Projections(Stack.of(values), angle_unit="degrees", needs_angles=f"{path.stem}.tlt")
    if values.dtype.kind == "i" and values[len(values) // 2].max() < 0:
        stored, lowest = raw.data, np.iinfo(values.dtype).min
        raw.data = Stack(stored.shape, lambda frames, rows: stored.read(frames, rows).astype(np.float32) - lowest)
        raw.notes.append(f"added {-lowest} to the counts, which were stored as signed numbers")
    if steps is not None:
        raw.geometry["spacing"], raw.row_spacing = steps[2], steps[1]
    if (source := angle_file(path)) is not None:
        is_log = source.suffix.lower() == ".mdoc"
        listed = re.findall(r"(?mi)^\s*TiltAngle\s*=\s*(\S+)", read_text(source)) if is_log else read_angles(source)
        raw.angles = [float(angle) for angle in listed]
        raw.notes.append(f"read the angles from {source.name}")
    return raw
