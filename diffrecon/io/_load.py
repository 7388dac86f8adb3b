"""Choosing a reader."""

import copy
from pathlib import Path

from diffrecon.geometry import Collimator, SPECTCamera
from diffrecon.io import _interfile_image, _interfile_scans
from diffrecon.io._files import FileFormatError, PathLike, existing, reading
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io._petlink import read_petlink
from diffrecon.io._types import Scan


def load_scan(path: PathLike, *, center: float | None = None, collimator: Collimator | None = None) -> Scan:
    """Read a scan. Raw CT arrives normalised, logged and centred.

    Args:
        path: A Data Exchange HDF5 file, a Helsinki MATLAB file, or an Interfile header.
        center: The column at which the rotation axis falls, if it should not be found from the data.
        collimator: A SPECT camera's blur, which files do not record.

    Example:
        >>> scan = dr.load_scan("tooth.h5")  # doctest: +SKIP
        >>> image = dr.FBP()(scan.data, scan.projector())  # doctest: +SKIP
    """
    scan = _read_scan(existing(path), center)
    if collimator is not None:
        if not isinstance(scan.geometry, SPECTCamera):
            raise ValueError(f"collimator is for SPECT, got a {scan.modality.upper()} scan")
        scan.geometry = copy.copy(scan.geometry)
        scan.geometry.collimator = collimator
    return scan


def _interfile(header: Header) -> Scan:
    if _interfile_image.is_image(header):
        raise ValueError("it holds an image, not a scan")
    if header.word("data format") == "coincidencelist":
        return read_petlink(header)
    if header.word("type of data") == "pet":
        return _interfile_scans.read_sinogram(header)
    return _interfile_scans.read_spect(header)


def _read_scan(path: Path, center: float | None) -> Scan:
    if is_interfile(path):
        with reading(path, "an Interfile scan"):
            return _interfile(Header(path))
    if path.suffix.lower() == ".mat":
        import scipy.io

        from diffrecon.io._helsinki import is_helsinki, read_helsinki

        with reading(path, "a MATLAB scan"):
            variables = scipy.io.loadmat(path, simplify_cells=True)
            for value in variables.values():
                if is_helsinki(value):
                    return read_helsinki(value, center)
            raise ValueError("no struct in it has the fields sinogram and parameters")

    import h5py

    from diffrecon.io._exchange import read_exchange

    if not h5py.is_hdf5(path):
        raise FileFormatError(f"{path}: expected Data Exchange HDF5, a MATLAB .mat file or an Interfile header")
    with reading(path, "Data Exchange HDF5"), h5py.File(path) as file:
        if "exchange/data" not in file:
            raise ValueError("it has no exchange/data")
        return read_exchange(file, center)
