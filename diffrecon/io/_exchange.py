"""Data Exchange HDF5 (De Carlo et al., J. Synchrotron Rad. 21, 1224, 2014)."""

import h5py
import numpy as np

from diffrecon.io._ct import Frames, Projections
from diffrecon.io._hdf5 import attribute, degrees, millimetres


def _frames(dataset: h5py.Dataset) -> Frames:
    """A data set as ``(frames, rows, bins)``, whichever order it is stored in."""
    axes = [name.split("_")[0] for name in attribute(dataset, "axes").split(":")]
    if dataset.ndim != 3 or sorted(axes) != ["theta", "x", "y"]:
        return Frames.of(dataset)
    order = [axes.index(name) for name in ("theta", "y", "x")]
    return Frames(
        tuple(dataset.shape[k] for k in order),
        lambda rows: dataset[(*(slice(None),) * order[1], rows)].transpose(order),
    )


def read_exchange(file: h5py.File) -> Projections:
    group = file["exchange"]
    flats, darks = (_frames(group[name]) if name in group else None for name in ("data_white", "data_dark"))
    raw = Projections(_frames(group["data"]), flats, darks)
    if "theta" in group:
        raw.geometry["angles"] = np.ravel(degrees(group["theta"])).tolist()
    else:
        raw.geometry["angles"] = {"end": 180}
        raw.notes.append("found no angles, and the format then means 0° to 180°, both included")
    if size := millimetres(file.get("measurement/instrument/detector/actual_pixel_size_x"), "m"):
        raw.geometry["spacing"] = size
    return raw
