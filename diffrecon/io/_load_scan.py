"""Choosing a scan reader."""

import contextlib
import copy
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Collimator
from diffrecon.io._arrays import ARRAYS, check_variable, main_array, read_variables
from diffrecon.io._files import PathLike, existing, is_dicom, natural_order, reading
from diffrecon.io._geometry import read_sections
from diffrecon.io._inputs import remember_input
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io.ct import stacks
from diffrecon.io.ct.helsinki import is_helsinki, read_helsinki
from diffrecon.io.ct.nikon import read_nikon, xtekct
from diffrecon.io.ct.projections import Projections
from diffrecon.io.ct.skyscan import read_skyscan, skyscan_log
from diffrecon.io.ct.tiff_frames import pages
from diffrecon.io.guesses.ct import Prepared, Treatment, prepared, to_scan, treated
from diffrecon.io.guesses.geometry import is_listed
from diffrecon.io.guesses.mri import plain_kspace, trajectory_scan, with_spacing
from diffrecon.io.guesses.spect import camera_scan
from diffrecon.io.images.interfile import is_image
from diffrecon.io.images.mrc import MRC, read_tilt_series
from diffrecon.io.images.pictures import TIFF
from diffrecon.io.mri.cfl import is_cfl, read_cfl
from diffrecon.io.mri.ismrmrd import read_ismrmrd
from diffrecon.io.mri.ismrmrd_trajectories import Shots
from diffrecon.io.mri.kspace import read_fastmri
from diffrecon.io.pet.interfile_sinogram import read_sinogram
from diffrecon.io.pet.petric import PROMPTS, is_petric, read_petric
from diffrecon.io.pet.petsird import is_petsird, read_petsird
from diffrecon.io.pet.siemens_list_mode import read_petlink
from diffrecon.io.spect.camera import CameraViews
from diffrecon.io.spect.interfile import read_spect
from diffrecon.scans import Scan, on_grid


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
    energy_window: int | Sequence[int] | None = None,
    collimator: Collimator | None = None,
    values: str | None = None,
    trajectory_unit: str | None = None,
    axis: str | None = None,
    keep_zingers: bool = False,
    keep_drift: bool = False,
    paganin: Mapping[str, float] | None = None,
) -> Scan:
    """Read a scan. Raw CT arrives normalised, logged and centred, and ``notes`` says what was done or assumed.

    Args:
        path: A file or a folder, in one of the formats that the manual's page on files lists.
        geometry: For projections whose file does not give it, or not all of it: a geometry, a YAML file, or a
            dictionary like that file's content, with angles in degrees. For SPECT, a ``PinholeCamera``.
        flats, darks: Frames that lie apart from the projections.
        center: The column at which the rotation axis falls, if it should not be found from the data.
        rows: Read only these slices of a parallel-beam stack.
        log: False keeps the counts, with the open beam in ``blank``, for ``dr.TransmissionML``.
        stripes: Remove stripes, and so rings, with a median over this many bins.
        variable: Which array of a ``.mat`` or ``.npz`` file holds the data.
        energy_window: Which of a SPECT file's, from 1. By default DICOM's photopeak, or Interfile's first.
            A list adds DICOM's windows, and each of their peaks keeps its own attenuation.
        collimator: A SPECT camera's blur, which files do not record.
        values: What CT data are, if the reader should not judge that itself: ``"counts"``, ``"transmission"``
            (divided by the flats already) or ``"integrals"`` (logged too).
        trajectory_unit: That of an ISMRMRD file's trajectories, such as ``"cycles per pixel"``, if the reader should
            not judge that itself.
        axis: How the rotation axis runs in the frames, if the data should not decide: ``"vertical"``, or
            ``"horizontal"``, which turns each frame so that its last column is the first row.
        keep_zingers, keep_drift: Leave single bright pixels, or the beam's changing intensity, as they are.
        paganin: Retrieve the phase, with ``{"delta_beta": 500, "distance": 100.0, "energy": 25.0}``. The distance
            is from the object to the detector in mm, and the energy in keV.

    Example:
        >>> dr.save("sinogram.npy", torch.zeros(90, 64))
        >>> dr.load_scan("sinogram.npy", {"angles": {"arc": 360}, "spacing": 0.5}).grid
        Grid(shape=(64, 64), spacing=(0.5, 0.5))
    """
    path, given = existing(path), _sections(geometry)
    wanted = Treatment(center, log, stripes, values, axis, keep_zingers, keep_drift, paganin)
    with _opened(path, given, variable, energy_window) as found:
        if trajectory_unit is not None and not isinstance(found, Shots):
            raise ValueError("`trajectory_unit` is for ISMRMRD files with trajectories; leave it out")
        if energy_window is not None and not isinstance(found, CameraViews):
            raise ValueError("`energy_window` is for SPECT in DICOM and Interfile; leave it out")
        if isinstance(found, CameraViews):
            found, given = camera_scan(found, given["geometry"]), given | {"geometry": {}}
        elif isinstance(found, Shots):
            found = trajectory_scan(found, trajectory_unit)
        if isinstance(found, Projections):
            _add_references(found, flats, darks)
            scan = to_scan(prepared(found, given, wanted), rows)
        else:
            unused: dict[str, Any] = {"flats": flats, "darks": darks, "rows": rows, "values": values, "axis": axis}
            unused |= {"keep_zingers": keep_zingers or None, "keep_drift": keep_drift or None}
            scan = treated(_finished(found, given, unused, path), wanted)
    remember_input(path)
    return scan if collimator is None else with_collimator(scan, collimator)


def with_collimator(scan: Scan, collimator: Collimator) -> Scan:
    if not hasattr(scan.geometry, "collimator"):
        raise ValueError(f"`collimator` is for SPECT with parallel holes, got a {type(scan.geometry).__name__}")
    camera = copy.copy(scan.geometry)
    camera.collimator = collimator
    return replace(scan, geometry=camera)


def _add_references(raw: Projections, flats: Any, darks: Any) -> None:
    for name, source in (("flats", flats), ("darks", darks)):
        if source is not None:
            setattr(raw, name, stacks.read_frames(source, raw.data.shape[0]))
    raw.flat_times = raw.flat_times if flats is None else None


def _finished(scan: Scan, given: dict[str, Any], options: dict[str, Any], path: Path) -> Scan:
    """A scan that its file describes in full, and that so takes nothing but a grid."""
    extra, geometry = [f"`{name}`" for name, value in options.items() if value is not None], given["geometry"]
    if not scan.sized and isinstance(geometry, dict) and geometry.keys() == {"spacing"} and scan.modality == "mri":
        scan = with_spacing(scan, geometry["spacing"])
    elif geometry and not (scan.modality == "mri" and path.suffix.lower() in ARRAYS):
        extra.append("the geometry, with its angles and lengths")
    if extra:
        raise ValueError(f"it is a finished {scan.modality.upper()} scan, so leave out {' and '.join(extra)}")
    return on_grid(scan, given["grid"]) if given.get("grid", scan.grid) != scan.grid else scan


def _sections(geometry: Any) -> dict[str, Any]:
    if isinstance(geometry, (str, os.PathLike)):
        with reading(existing(geometry), "a geometry"):
            return read_sections(geometry)
    return {"geometry": geometry} if hasattr(geometry, "shape") else read_sections({} if geometry is None else geometry)


def stack_layout(path: PathLike, geometry: Any, variable: str | None) -> tuple[tuple[int, ...] | None, dict[str, Any]]:
    """``(views, rows, bins)`` if the file can be read a few rows at a time, and what is said of its geometry."""
    path, given = existing(path), _sections(geometry)
    if is_cfl(path) or path.suffix.lower() == ".dat":
        return None, {}
    if is_dicom(path) or is_interfile(path) or is_petsird(path) or path.suffix.lower() in set(ARRAYS) - {".npy"}:
        return None, {}
    with _opened(path, given, variable, lazy=True) as found:
        if not isinstance(found, Projections) or len(found.data.shape) != 3:
            return None, {}
        entry = given["geometry"]
        return found.data.shape, found.geometry | (entry if isinstance(entry, dict) else {"type": type(entry).__name__})


@contextlib.contextmanager
def opened_stack(
    path: PathLike, geometry: Any, flats: Any = None, darks: Any = None, variable: str | None = None, **options: Any
) -> Iterator[Prepared]:
    """Projections that are read in parts for as long as the block lasts. The options are those of ``load_scan``."""
    if stack_layout(path, geometry, variable)[0] is None:
        raise ValueError(f"{path}: only a stack of projections in HDF5, NeXus, TIFF, MRC or .npy can be read in slabs")
    for name in ("rows", "energy_window", "collimator", "trajectory_unit"):
        if options.pop(name, None) is not None:
            raise ValueError(f"`{name}` is not for a stack that is read in slabs; leave it out")
    path, given = existing(path), _sections(geometry)
    # The file is closed, but not blamed for what goes wrong in the block.
    with contextlib.closing(contextlib.ExitStack()) as files:
        raw = files.enter_context(_opened(path, given, variable))
        with reading(path, "a scan"):
            _add_references(raw, flats, darks)
            stack = prepared(raw, given, Treatment(**options))
        remember_input(path)
        yield stack


def _interfile(header: Header, energy_window: int | Sequence[int] | None) -> Scan | CameraViews:
    if is_image(header):
        raise ValueError("it holds an image, not a scan")
    if header.word("data format") == "coincidencelist":
        return read_petlink(header)
    if (
        header.word("type of data") == "pet"
        or "segment table" in header
        or "minimum ring difference per segment" in header
    ):
        return read_sinogram(header)
    return read_spect(header, energy_window)


def _array(path: Path, given: dict[str, Any], variable: str | None) -> Scan | Projections:
    notes: list[str] = []
    variables, geometry = read_variables(path, notes), given["geometry"]
    if struct := next((value for value in variables.values() if is_helsinki(value)), None):
        return read_helsinki(struct)
    if (array := main_array(variables, variable)).dtype.kind == "c":
        return plain_kspace(as_tensor("k-space", array), path.suffix.lower() == ".mat", given, notes)
    angles = geometry.get("angles") if isinstance(geometry, dict) else geometry.shape[0]
    views = len(angles) if is_listed(angles) else angles.get("count") if isinstance(angles, dict) else angles
    raw = stacks.from_variables(variables, path.suffix.lower() == ".mat", variable, views)
    raw.notes += notes
    return raw


def _hdf5(file: Any, lazy: bool) -> Any:
    from diffrecon.io.ct import data_exchange, nexus
    from diffrecon.io.own_formats import hdf5

    if "exchange/data" in file:
        return data_exchange.read_exchange(file)
    if nexus.is_nexus(file):
        return nexus.read_nexus(file)
    if lazy:
        return None
    if hdf5.is_native(file):
        return hdf5.read_native(file, Scan)
    if "kspace" in file:
        return read_fastmri(file)
    if names := [name for name in file if f"{name}/xml" in file and f"{name}/data" in file]:
        return read_ismrmrd(
            file[names[0]], [f"read {names[0]}, and left out {', '.join(names[1:])}"] * (len(names) > 1)
        )
    raise ValueError("it is HDF5, but not Data Exchange, NeXus, ISMRMRD, fastMRI or diffrecon's own")


@contextlib.contextmanager
def _opened(
    path: Path,
    given: dict[str, Any],
    variable: str | None,
    energy_window: int | Sequence[int] | None = None,
    lazy: bool = False,
) -> Iterator[Any]:
    """What the file says: a finished scan, or one with gaps. Projections can be read for as long as the block lasts."""
    import h5py

    if path.is_dir() and len(files := [file for file in natural_order(path.iterdir()) if is_dicom(file)]) == 1:
        path = files[0]
    path = path / PROMPTS if path.is_dir() and is_petric(path / PROMPTS) else path
    check_variable(path, variable)
    with reading(path, "a scan"):
        if is_petric(path):
            yield read_petric(path)
        elif (settings := xtekct(path)) is not None:
            yield read_nikon(settings)
        elif (settings := skyscan_log(path)) is not None:
            yield read_skyscan(settings)
        elif path.suffix.lower() in MRC:
            yield read_tilt_series(path)
        elif path.is_dir():
            yield stacks.read_folder(path)
        elif is_dicom(path):
            from diffrecon.io.spect.dicom_nm import read_nm

            yield read_nm(path, energy_window)
        elif is_cfl(path):
            yield read_cfl(path)
        elif is_interfile(path):
            yield _interfile(Header(path), energy_window)
        elif is_petsird(path):
            yield read_petsird(path)
        elif path.suffix.lower() in ARRAYS:
            yield _array(path, given, variable)
        elif path.suffix.lower() in TIFF:
            yield Projections(pages(path))
        elif h5py.is_hdf5(path):
            with h5py.File(path) as file:
                yield _hdf5(file, lazy)
        elif path.suffix.lower() == ".dat":
            from diffrecon.io.mri.twix import read_twix

            yield read_twix(path)
        else:
            formats = "HDF5, NeXus, a SkyScan .log, .xtekct, MRC, DICOM NM, Interfile, PETSIRD, twix, cfl, TIFF"
            raise ValueError(f"expected {formats}, NumPy, MATLAB or CSV")
