"""Choosing a reader for a scan."""

from diffrecon.io._files import FileFormatError, PathLike, existing, reading
from diffrecon.io._types import Scan


def load_scan(path: PathLike, *, center: float | None = None) -> Scan:
    """Read a scan. Raw CT arrives normalised, logged and centred.

    Args:
        path: A Data Exchange HDF5 file or a Helsinki MATLAB file.
        center: The column at which the rotation axis falls, if it should not be found from the data.

    Example:
        >>> scan = dr.load_scan("tooth.h5")  # doctest: +SKIP
        >>> image = dr.FBP()(scan.data, scan.projector())  # doctest: +SKIP
    """
    path = existing(path)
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
        raise FileFormatError(f"{path}: expected a Data Exchange HDF5 file or a MATLAB .mat file, got neither")
    with reading(path, "Data Exchange HDF5"), h5py.File(path) as file:
        if "exchange/data" not in file:
            raise ValueError("it has no exchange/data")
        return read_exchange(file, center)
