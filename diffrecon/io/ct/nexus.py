"""NeXus: the NXtomo definition, and files that follow it loosely."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from diffrecon.io._hdf5 import attribute, checked_sources, millimetres, millimetres_in, stored_angles, unit_of, values
from diffrecon.io._text import parse_number
from diffrecon.io.ct.projections import ALL, Projections, Stack

_PROJECTION, _FLAT, _DARK, _ALIGNMENT = 0, 1, 2, -1
_PARALLEL = 0.02  # the tangent of a half fan angle, about 1°, below which a beam counts as parallel
_STILL = 1.0  # pixels between two extremes, which is half a pixel either way and does not show
_USUAL_PIXEL = 1e-3  # mm, at a synchrotron; movements are measured against it if the file gives none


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
            return dataset
    raise ValueError(f"it has no rotation_angle for its {count} frames")


def _pick(data: Any, chosen: Any) -> Stack | None:
    index = np.flatnonzero(chosen)

    def read(frames: slice, rows: slice) -> Any:
        wanted = index[frames]
        runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1)
        return np.concatenate([data[run[0] : run[-1] + 1, rows] for run in runs])

    return Stack((len(index), *data.shape[1:]), read) if len(index) else None


def _keys(detector: Any, notes: list[str]) -> Any:
    """ESRF marks the views that check the alignment as projections, and tells them apart in a second list."""
    key = np.ravel(values(detector["image_key"])).astype(int)
    if (control := detector.get("image_key_control")) is not None and control.size == len(key):
        key = np.where(np.ravel(values(control)) == _ALIGNMENT, _ALIGNMENT, key)
    if others := int((~np.isin(key, (_PROJECTION, _FLAT, _DARK))).sum()):
        notes.append(f"left out {others} frames that are marked as invalid or for alignment")
    return key


def _lengths(raw: Projections, entry: Any, detector: Any) -> None:
    """The sample's pixel is the camera's as the optics and the beam's divergence magnify it."""
    sample: Any = next(_members(entry, "nxsample"), {})
    place = sample if millimetres(sample.get("x_pixel_size"), raw.notes) else detector
    size, raw.row_spacing = (millimetres(place.get(f"{axis}_pixel_size"), raw.notes) for axis in "xy")
    if not size:
        return
    raw.geometry["spacing"] = size
    source: Any = next(_members(detector.parent, "nxsource"), {})
    near, behind = (abs(millimetres(part.get("distance"), raw.notes) or 0) for part in (source, detector))
    if not near or not behind:
        return
    magnification = 1 + behind / near
    at_axis = size if place is sample else size / magnification
    height = at_axis * (raw.row_spacing or size) / size
    if at_axis * raw.data.shape[-1] / 2 > _PARALLEL * near:
        spacing = [height * magnification, at_axis * magnification]
        raw.geometry["spacing"] = spacing if raw.data.shape[1] > 1 else spacing[1]
        raw.geometry |= {"source_to_origin": near, "source_to_detector": near + behind}
        raw.notes.append(f"took a source {near:g} mm before the axis, and the detector {behind:g} mm behind it")
    elif place is detector and magnification > 1.005:
        raw.geometry["spacing"], raw.row_spacing = at_axis, height
        raw.notes.append(f"divided the detector's pixel by the magnification, {magnification:.4g}")


def _is_true(dataset: Any) -> bool:
    first = np.ravel(values(dataset))[0] if dataset is not None and dataset.size else False
    return first.strip().lower() in (b"true", b"1") if isinstance(first, bytes) else bool(first)


def _exposed_alike(parts: list[Stack | None], key: Any, detector: Any, notes: list[str]) -> list[Stack | None]:
    """The projections and the flats, as if each had been exposed as long as most projections."""
    node = detector.get("count_time")
    times = np.ravel(values(node)).astype(float) if getattr(node, "size", 0) == len(key) else np.ones(len(key))
    lit, darks = times[(key == _PROJECTION) | (key == _FLAT)], parts[2]
    if parts[0] is None or not (lit > 0).all() or np.ptp(lit) <= 1e-3 * lit.max():
        return parts
    usual = np.median(times[key == _PROJECTION])
    notes.append(f"scaled the frames, whose count_time differs, to {usual:g}")

    def scaled(part: Stack, factors: Any) -> Stack:
        def read(frames: slice, rows: slice) -> Any:
            dark = 0 if darks is None else darks.read(ALL, rows).mean(0, np.float32)
            return dark + (part.read(frames, rows) - dark) * factors[frames, None, None].astype(np.float32)

        return Stack(part.shape, read)

    return [*(part and scaled(part, usual / times[key == kind]) for kind, part in enumerate(parts[:2])), darks]


def _turn(node: Any) -> Any:
    """The matrix of a rotation among a detector's transformations."""
    from scipy.spatial.transform import Rotation

    (angle, *_), unit = stored_angles(node)
    axis = np.ravel(node.attrs["vector"]).astype(float)
    return Rotation.from_rotvec(angle * axis / np.linalg.norm(axis), degrees=unit != "radians").as_matrix()


def _flips(entry: Any, detector: Any, unmodelled: list[str]) -> tuple[bool, bool]:
    """Whether the frames are stored upside down, and mirrored, as ESRF's tomoscan reads that."""
    matrix = np.eye(3)
    for node in (detector.get("transformations") or {}).values():
        if isinstance(node, h5py.Dataset) and attribute(node, "transformation_type") == "rotation" and np.any(node[()]):
            matrix = matrix @ _turn(node)
    # In NeXus the beam runs along z, and y points up. Until version 2 of their files, ESRF had x and z for those.
    is_esrf = "NeXus_Coordinate_System" not in entry.attrs and (parse_number(attribute(entry, "version")) or 2) < 2
    up, across = (2, 1) if is_esrf else (1, 0)
    if np.abs(matrix - np.diag(matrix.diagonal())).max() * detector["data"].shape[-1] / 2 > _STILL:
        unmodelled.append("its detector is turned by other than half a turn")
    stated = [_is_true(detector.get(f"{axis}_flipped")) for axis in "yx"]
    return stated[0] or matrix[up, up] < -0.5, stated[1] or matrix[across, across] < -0.5


def _movements(entry: Any, chosen: Any, pixel: float) -> Iterator[str]:
    for sample in _members(entry, "nxsample"):
        for name in (f"{axis}_translation" for axis in "xyz"):
            if getattr(node := sample.get(name), "shape", None) == chosen.shape:
                moved = np.ptp(values(node)[chosen]) * (millimetres_in(unit_of(node)) or 1)
                if moved > _STILL * pixel:
                    yield f"its sample's {name} changes by {moved:.3g} mm during the scan"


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
    checked_sources(data)
    notes: list[str] = []
    key = _keys(detector, notes)
    if data.ndim != 3 or len(key) != len(data):
        raise ValueError(f"its data must be ({len(key)}, rows, bins) to match image_key, got {data.shape}")
    parts = [_pick(data, key == kind) for kind in (_PROJECTION, _FLAT, _DARK)]
    parts = _exposed_alike(parts, key, detector, notes)
    if any(flips := _flips(entry, detector, unmodelled := list[str]())):
        parts = [part and part.flipped(*flips) for part in parts]
    projections, flats, darks = parts
    if projections is None:
        raise ValueError("its image_key marks no projections")
    if scans := {e.name.split("/")[1] for e, _ in found} - {entry.name.split("/")[1]}:
        notes.append(f"read {entry.name}, and left out {', '.join(sorted(scans))}")
    angles, unit = stored_angles(_rotation(entry, len(key)), key == _PROJECTION)
    raw = Projections(projections, flats, darks, notes=notes, angles=angles, angle_unit=unit, unmodelled=unmodelled)
    raw.flat_times = np.cumsum(key == _PROJECTION)[key == _FLAT].tolist()
    _lengths(raw, entry, detector)
    unmodelled += _movements(entry, key == _PROJECTION, np.min(raw.geometry.get("spacing", _USUAL_PIXEL)))
    return raw
