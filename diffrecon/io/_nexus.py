"""NeXus: the NXtomo definition, and files that follow it loosely."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from diffrecon.io._ct import Frames, Projections
from diffrecon.io._hdf5 import attribute, degrees, millimetres, values


def _members(group: Any, *classes: str) -> Iterator[Any]:
    """The groups of these classes. A link that leads nowhere is passed over."""
    return (
        node
        for node in map(group.get, group)
        if isinstance(node, h5py.Group) and attribute(node, "NX_class") in classes
    )


def is_nexus(file: h5py.File) -> bool:
    return any(True for _ in _members(file, "nxentry"))


def _rotation(entry: Any, count: int) -> Any:
    named = [group.get("rotation_angle") for group in _members(entry, "nxsample", "nxdata")]
    loose = [
        g.get(n)
        for g in _members(entry, "nxdata")
        for n in sorted(g)
        if any(word in n.lower() for word in ("theta", "rot"))
    ]
    for dataset in named + loose:
        if isinstance(dataset, h5py.Dataset) and dataset.shape == (count,):
            return degrees(dataset)
    raise ValueError(f"it has no rotation_angle for its {count} frames")


def _pick(data: Any, chosen: Any) -> Frames | None:
    index = np.flatnonzero(chosen)
    runs = [slice(run[0], run[-1] + 1) for run in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1) if len(run)]
    return (
        Frames((len(index), *data.shape[1:]), lambda rows: np.concatenate([data[run, rows] for run in runs]))
        if runs
        else None
    )


def read_nexus(file: h5py.File) -> Projections:
    entries = [part for entry in _members(file, "nxentry") for part in (*_members(entry, "nxsubentry"), entry)]
    found = [
        (e, d)
        for e in entries
        for i in _members(e, "nxinstrument")
        for d in _members(i, "nxdetector")
        if "image_key" in d
    ]
    if not found:
        raise ValueError("it has no detector with an image_key")
    entry, detector = max(found, key=lambda pair: getattr(pair[1].get("data"), "ndim", 0) == 3)
    if (data := detector.get("data")) is None:
        link = getattr(detector.get("data", getlink=True), "filename", "its data file")
        raise ValueError(f"{detector.name}/data is missing; keep {link} where the file expects it")
    key = np.ravel(values(detector["image_key"]))
    if data.ndim != 3 or len(key) != len(data):
        raise ValueError(f"its data must be ({len(key)}, rows, bins) to match image_key, got {data.shape}")
    if (projections := _pick(data, key == 0)) is None:
        raise ValueError("its image_key marks no projections")
    raw = Projections(
        projections,
        _pick(data, key == 1),
        _pick(data, key == 2),
        {"angles": _rotation(entry, len(key))[key == 0].tolist()},
    )
    raw.row_spacing = millimetres(detector.get("y_pixel_size"))
    if size := millimetres(detector.get("x_pixel_size")):
        raw.geometry["spacing"] = size
    return raw
