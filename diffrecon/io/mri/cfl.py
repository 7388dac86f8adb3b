"""BART's arrays: complex64 in a ``.cfl`` file, with the first size running fastest, and the sizes in a ``.hdr``."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from diffrecon.geometry import Grid
from diffrecon.io._files import atomic, check_size
from diffrecon.io._inputs import check_no_input
from diffrecon.io.mri.kspace import kspace_scan
from diffrecon.scans import Image, Scan

_COILS, _DIMENSIONS = 3, 16
_AXES = {5: "contrast", 6: "set", 10: "repetition", 11: "phase", 13: "slice"}  # BART's echoes, coefficients and times
_PEAKED = 2.0  # the least ratio of Cartesian k-space's strongest line to its median one; spokes are all alike


def is_cfl(path: Path) -> bool:
    return path.suffix == ".cfl" or (path.suffix == ".hdr" and path.with_suffix(".cfl").is_file())


def _read(path: Path) -> tuple[Tensor, list[str]]:
    """``(*batch, coils, *grid)``, without other axes of size one; and what the batch's axes count."""
    with path.with_suffix(".hdr").open(encoding="utf-8-sig", errors="replace") as header:
        lines = [line.strip() for line in header.read(1 << 16).splitlines() if line.strip()]
    if "# Dimensions" not in lines[:-1]:
        raise ValueError("its .hdr lacks the sizes under '# Dimensions'")
    sizes = [int(word) for word in lines[lines.index("# Dimensions") + 1].split()]
    sizes += [1] * (_DIMENSIONS - len(sizes))
    check_size("its array", sizes, 16)
    if min(sizes) < 1 or path.with_suffix(".cfl").stat().st_size != 8 * math.prod(sizes):
        raise ValueError(f"its .cfl does not hold the {math.prod(sizes):,} complex values that its .hdr gives")
    batch = [axis for axis in range(len(sizes) - 1, _COILS, -1) if sizes[axis] > 1]
    space = [n for n in sizes[2::-1] if n > 1]
    data = torch.from_numpy(np.fromfile(path.with_suffix(".cfl"), "<c8"))
    data = data.view(*(sizes[axis] for axis in batch), sizes[_COILS], *[1] * (2 - len(space)), *space)
    names = [_AXES.get(axis, f"dimension {axis}") for axis in batch]
    if "slice" in names:  # which BART has outermost, and we have innermost
        data, names = data.movedim(names.index("slice"), len(names) - 1), sorted(names, key="slice".__eq__)
    return data, names


def read_cfl(path: Path) -> Scan:
    data, names = _read(path)
    grid = Grid(data.shape[len(names) + 1 :])
    for axis in range(-grid.ndim, 0):
        lines = data.abs().movedim(axis, 0).flatten(1).amax(1)
        if len(lines) > 1 and not lines.max() > _PEAKED * lines[lines > 0].median():
            raise ValueError(
                "it has no peak as Cartesian k-space does; for an image use load_image, and for data along a "
                "trajectory, make a dr.Scan of what that reads"
            )
    notes = [f"took the array as centred {grid.ndim}D k-space, with pixels of 1 mm"]
    return replace(kspace_scan(data, grid, notes), axes=names, sized=False, guesses={"spacing": 1.0})


def read_cfl_image(path: Path) -> Image:
    data, names = _read(path)
    return Image(data.squeeze(len(names)), Grid(data.shape[len(names) + 1 :]), sized=False)


def write_cfl(path: Path, item: Image | Scan) -> None:
    """Both files are whole before either appears. A batch goes along BART's axes for times and slices."""
    data, ndim, names = item.data.numpy(force=True), item.grid.ndim, getattr(item, "axes", None)
    if isinstance(item, Image):
        data = np.expand_dims(data, -ndim - 1)
    elif item.modality != "mri" or item.geometry.trajectory is not None:
        raise ValueError(f"{path}: of scans, only Cartesian k-space is written for BART; use .h5")
    batch, known = data.shape[: -ndim - 1], {name: axis for axis, name in _AXES.items()}
    if not (names and set(names) <= set(known)):
        is_stack = bool(batch) and getattr(item, "slice_spacing", None) is not None
        names = [*("repetition", "phase", "set", "contrast")[: len(batch) - is_stack], *["slice"] * is_stack]
    sizes, places = [1] * _DIMENSIONS, [known[name] for name in names]
    if len(places) != len(batch):
        raise ValueError(f"{path}: BART has no axes for a batch of shape {batch}; use .h5")
    for place, size in zip((*places, _COILS, *range(ndim)[::-1]), data.shape):
        sizes[place] = size
    ordered = data.transpose(*np.argsort(places)[::-1], *range(len(batch), data.ndim))
    check_no_input(path.with_suffix(".hdr"))
    with atomic(path.with_suffix(".hdr")) as header, atomic(path) as binary:
        header.write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
        binary.write_bytes(np.ascontiguousarray(ordered, "<c8").data)
