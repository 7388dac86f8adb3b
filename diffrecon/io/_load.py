"""Choosing a scan reader."""

import contextlib
import copy
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Collimator, Grid
from diffrecon.io import _interfile_image, _interfile_scans, _projections
from diffrecon.io._arrays import ARRAYS, main_array, read_variables
from diffrecon.io._ct import Projections, to_scan
from diffrecon.io._files import PathLike, existing, is_dicom, natural_order, reading
from diffrecon.io._geometry import read_sections
from diffrecon.io._helsinki import is_helsinki, read_helsinki
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io._mri import kspace_scan, read_fastmri, read_ismrmrd
from diffrecon.io._petlink import read_petlink
from diffrecon.io._pictures import TIFF
from diffrecon.io._types import Scan


def load_scan(
    path: PathLike,
    geometry: Any = None,
    *,
    flats: PathLike | Array | None = None,
    darks: PathLike | Array | None = None,
    center: float | None = None,
    rows: slice | None = None,
    log: bool = True,
    stripes: int | None = None,
    variable: str | None = None,
    energy_window: int | None = None,
    collimator: Collimator | None = None,
) -> Scan:
    """Read a scan. Raw CT arrives normalised, logged and centred, and ``notes`` says what was done or assumed.

    Args:
        path: A file or a folder, in one of the formats that the manual's page on files lists.
        geometry: For projections whose file does not give it, or not all of it: a geometry, a YAML file, or a
            dictionary like that file's content, with angles in degrees.
        flats, darks: Frames that lie apart from the projections.
        center: The column at which the rotation axis falls, if it should not be found from the data.
        rows: Read only these slices of a parallel-beam stack.
        log: False keeps the counts, with the open beam in ``blank``, for ``dr.TransmissionML``.
        stripes: Remove stripes, and so rings, with a median over this many bins.
        variable: Which array of a ``.mat`` or ``.npz`` file holds the data.
        energy_window: Which energy window of a DICOM NM file, from 1. By default, the photopeak.
        collimator: A SPECT camera's blur, which files do not record.

    Example:
        >>> dr.save("sinogram.npy", torch.zeros(90, 64))
        >>> dr.load_scan("sinogram.npy", {"angles": {"arc": 360}, "spacing": 0.5}).grid
        Grid(shape=(64, 64), spacing=(0.5, 0.5))
    """
    path, given = existing(path), _sections(geometry)
    with _opened(path, given, variable, energy_window) as found:
        if isinstance(found, Projections):
            for name, source in (("flats", flats), ("darks", darks)):
                if source is not None:
                    setattr(found, name, _projections.read_frames(source, found.data.shape[0]))
            scan = to_scan(found, given, center, rows, log, stripes)
        else:
            options = {"flats": flats, "darks": darks, "center": center, "rows": rows, "stripes": stripes}
            extra = [name for name, value in options.items() if value is not None] + ["geometry"] * (
                bool(given["geometry"]) and found.modality != "mri"
            )
            if extra:
                raise ValueError(f"it is a finished {found.modality.upper()} scan, so leave out {' and '.join(extra)}")
            scan = found
            scan.grid = given.get("grid", scan.grid)
    if collimator is not None:
        if not hasattr(scan.geometry, "collimator"):
            raise ValueError(f"collimator is for SPECT, got a {scan.modality.upper()} scan")
        scan.geometry = copy.copy(scan.geometry)
        scan.geometry.collimator = collimator
    return scan


def _sections(geometry: Any) -> dict[str, Any]:
    if isinstance(geometry, (str, os.PathLike)):
        with reading(existing(geometry), "a geometry"):
            return read_sections(geometry)
    return {"geometry": geometry} if hasattr(geometry, "shape") else read_sections({} if geometry is None else geometry)


def stack_shape(path: PathLike, geometry: Any = None, variable: str | None = None) -> tuple[int, ...] | None:
    """``(views, rows, bins)`` of a file that can be read a few rows at a time, or None."""
    path = existing(path)
    if is_dicom(path) or is_interfile(path) or path.suffix.lower() in set(ARRAYS) - {".npy"}:
        return None
    with _opened(path, _sections(geometry), variable, None, lazy=True) as found:
        return found.data.shape if isinstance(found, Projections) and len(found.data.shape) == 3 else None


def load_slabs(path: PathLike, size: int, geometry: Any = None, **options: Any) -> Iterator[Scan]:
    """A parallel-beam stack as scans of ``size`` slices, each read when it is needed.

    Other arguments as for ``load_scan``.

    All share one rotation axis, which is found from the middle slices.

    Example:
        >>> dr.save("stack.npy", torch.zeros(90, 5, 64))
        >>> [len(scan.data) for scan in dr.io.load_slabs("stack.npy", 2)]
        [2, 2, 1]
    """
    size, shape = _checks.integer("size", size), stack_shape(path, geometry, options.get("variable"))
    if shape is None:
        raise ValueError(f"{path}: only a stack of projections in HDF5, NeXus, TIFF or .npy can be read in slabs")
    first = max(shape[1] - min(size, 16), 0) // 2
    middle = load_scan(path, geometry, rows=slice(first, first + min(size, 16)), **options)
    options["center"] = (shape[2] - 1) / 2 + middle.geometry.offset / middle.geometry.spacing
    for first in range(0, shape[1], size):
        scan = load_scan(path, geometry, rows=slice(first, first + size), **options)
        scan.notes = middle.notes
        yield scan


def _interfile(header: Header) -> Scan:
    if _interfile_image.is_image(header):
        raise ValueError("it holds an image, not a scan")
    if header.word("data format") == "coincidencelist":
        return read_petlink(header)
    if header.word("type of data") == "pet":
        return _interfile_scans.read_sinogram(header)
    return _interfile_scans.read_spect(header)


def _array(path: Path, given: dict[str, Any], variable: str | None) -> Scan | Projections:
    variables, geometry = read_variables(path), given["geometry"]
    if struct := next((value for value in variables.values() if is_helsinki(value)), None):
        return read_helsinki(struct)
    if (array := main_array(variables, variable)).dtype.kind == "c":
        if isinstance(geometry, dict) and geometry.keys() - {"spacing"}:
            raise ValueError(
                f"complex data are k-space, which takes only a spacing or a grid, got {', '.join(geometry)}"
            )
        data, notes = as_tensor("k-space", array), []
        data = data[None] if data.ndim == 2 else data.movedim(-1, 0) if path.suffix.lower() == ".mat" else data
        spacing = geometry.get("spacing") if isinstance(geometry, dict) else None
        grid = given.get("grid") or Grid(
            data.shape[1:] if isinstance(geometry, dict) else geometry.shape[1:], spacing or 1.0
        )
        notes.append(
            f"took the complex array as centred {grid.ndim}D "
            f"k-space{'' if spacing or 'grid' in given else ', with pixels of 1 mm'}"
        )
        return kspace_scan(data, grid, notes)
    angles = geometry.get("angles") if isinstance(geometry, dict) else geometry.shape[0]
    views = len(angles) if isinstance(angles, list) else angles.get("count") if isinstance(angles, dict) else angles
    return _projections.from_variables(variables, path.suffix.lower() == ".mat", variable, views)


def _hdf5(file: Any, lazy: bool) -> Scan | Projections | None:
    from diffrecon.io import _exchange, _native, _nexus

    if "exchange/data" in file:
        return _exchange.read_exchange(file)
    if _nexus.is_nexus(file):
        return _nexus.read_nexus(file)
    if lazy:
        return None
    if _native.is_native(file):
        return _native.read_native(file, Scan)
    if "kspace" in file:
        return read_fastmri(file)
    for name in file:
        if f"{name}/xml" in file and f"{name}/data" in file:
            return read_ismrmrd(file[name])
    raise ValueError("it is HDF5, but not Data Exchange, NeXus, ISMRMRD, fastMRI or diffrecon's own")


@contextlib.contextmanager
def _opened(
    path: Path, given: dict[str, Any], variable: str | None, energy_window: int | None, lazy: bool = False
) -> Iterator[Any]:
    """A finished scan, or projections that can be read for as long as the block lasts."""
    import h5py

    if path.is_dir() and len(files := [file for file in natural_order(path.iterdir()) if is_dicom(file)]) == 1:
        path = files[0]
    with reading(path, "a scan"):
        if path.is_dir():
            yield _projections.read_folder(path)
        elif is_dicom(path):
            from diffrecon.io._nm import read_nm

            yield read_nm(path, energy_window)
        elif is_interfile(path):
            yield _interfile(Header(path))
        elif path.suffix.lower() in ARRAYS:
            yield _array(path, given, variable)
        elif path.suffix.lower() in TIFF:
            yield Projections(_projections.read_stack(path))
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                yield _hdf5(file, lazy)
        else:
            raise ValueError("expected HDF5, NeXus, DICOM NM, an Interfile header, TIFF, NumPy, MATLAB or CSV")
