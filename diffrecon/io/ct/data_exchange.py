"""Data Exchange HDF5 (De Carlo et al., J. Synchrotron Rad. 21, 1224, 2014)."""

from typing import Any

import h5py

from diffrecon.io._hdf5 import attribute, checked_sources, millimetres, stored_angles, unit_of
from diffrecon.io.ct.projections import Projections, Stack

#: Where the size of a pixel at the sample is kept under measurement/instrument, each with its unit if it names none.
_PIXEL_SIZES = {
    "detector/actual_pixel_size_x": "m",
    "detector/x_actual_pixel_size": "m",
    "objective/resolution": "um",
    "detection_system/objective/resolution": "um",
}
_PIXEL_HEIGHTS = ("actual_pixel_size_y", "y_actual_pixel_size")


def _frames(dataset: h5py.Dataset) -> Stack:
    """A data set as ``(frames, rows, bins)``, whichever order it is stored in."""
    axes = [name.split("_")[0] for name in attribute(checked_sources(dataset), "axes").split(":")]
    if dataset.ndim != 3 or sorted(axes) != ["theta", "x", "y"]:
        return Stack.of(dataset)
    order = [axes.index(name) for name in ("theta", "y", "x")]

    def read(frames: slice, rows: slice) -> Any:
        wanted = {"theta": frames, "y": rows, "x": slice(None)}
        return dataset[tuple(wanted[name] for name in axes)].transpose(order)

    return Stack(tuple(dataset.shape[k] for k in order), read)


def _pixel_size(file: h5py.File, name: str, unit: str, raw: Projections) -> float | None:
    if size := millimetres(node := file.get(f"measurement/instrument/{name}"), raw.notes, unit):
        raw.lacks_length_unit |= unit == "m" and not unit_of(node)
    return size


def read_exchange(file: h5py.File) -> Projections:
    group = file["exchange"]
    flats, darks = (_frames(group[name]) if name in group else None for name in ("data_white", "data_dark"))
    raw = Projections(_frames(group["data"]), flats, darks)
    if "theta" in group:
        raw.angles, raw.angle_unit = stored_angles(group["theta"])
    else:
        raw.usual_angles = {"end": 180}
    sizes = (_pixel_size(file, name, unit, raw) for name, unit in _PIXEL_SIZES.items())
    if size := next(filter(None, sizes), None):
        raw.geometry["spacing"] = size
        heights = (_pixel_size(file, f"detector/{name}", "m", raw) for name in _PIXEL_HEIGHTS)
        raw.row_spacing = next(filter(None, heights), None)
    if others := [name for name in file if name.startswith("exchange_")]:
        raw.notes.append(f"read exchange, and left out {', '.join(others)}")
    return raw
