"""Files that hold arrays and say nothing else: NumPy, MATLAB and CSV."""

from pathlib import Path
from typing import Any

import numpy as np

from diffrecon import _checks
from diffrecon.io._files import check_size
from diffrecon.io._text import read_table, read_text

ARRAYS = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt")
#: What a variable is taken for, by its name.
ROLES = {
    "data": ("data", "sinogram", "sino", "projections", "proj", "kspace", "y", "image"),
    "angles": ("angles", "theta", "angle"),
    "flats": ("flats", "flat", "white", "data_white", "blank"),
    "darks": ("darks", "dark", "data_dark"),
}


def _matlab_73(node: Any) -> Any:
    """HDF5 holds MATLAB's arrays transposed, and its complex numbers as pairs."""
    if hasattr(node, "keys"):
        return {name: _matlab_73(node[name]) for name in node if not name.startswith("#")}
    check_size(node.name, node.shape, 16)
    array = node[()]
    return np.squeeze((array["real"] + 1j * array["imag"] if array.dtype.names else array).T)


def read_variables(path: Path, notes: list[str] | None = None) -> dict[str, Any]:
    ending = path.suffix.lower()
    if ending == ".npy":
        return {"data": np.load(path, mmap_mode="r")}
    if ending == ".npz":
        with np.load(path) as file:
            check_size("the archive", [sum(entry.file_size for entry in file.zip.infolist())], 1)
            return dict(file)
    if ending != ".mat":
        return {"data": read_table(read_text(path), notes)}
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return _matlab_73(file)
    return {
        name: value for name, value in scipy.io.loadmat(path, simplify_cells=True).items() if not name.startswith("__")
    }


def check_variable(path: Path, variable: str | None) -> None:
    if variable is not None and path.suffix.lower() not in ARRAYS:
        raise ValueError(f"{path}: `variable` is for .mat and .npz files; leave it out")


def by_role(variables: dict[str, Any], role: str) -> Any:
    named = {name.lower(): value for name, value in variables.items() if isinstance(value, np.ndarray)}
    return next((named[name] for name in ROLES[role] if name in named), None)


def main_array(variables: dict[str, Any], variable: str | None) -> Any:
    """The variable of this name, or the one that is evidently the data."""
    arrays = {
        k: v for k, v in variables.items() if isinstance(v, np.ndarray) and v.dtype.kind in "biufc" and v.ndim > 1
    }
    if not arrays:
        raise ValueError("it holds no array of numbers with two axes or more")
    if variable is not None:
        return arrays[_checks.choice("variable", variable, arrays)]
    others = [
        name for name in arrays if not any(name.lower() in ROLES[role] for role in ("angles", "flats", "darks"))
    ] or list(arrays)
    if (found := by_role(arrays, "data")) is None and len(others) > 1:
        raise ValueError(f"it holds several arrays ({', '.join(others)}); choose one with `variable`")
    return arrays[others[0]] if found is None else found
