"""SPECT projections in DICOM NM (PS3.3, C.8.4.8 to C.8.4.12)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
import torch

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.io._dicom_exam import exam_of
from diffrecon.io._dicom_pixels import is_projections, stored_frames
from diffrecon.io.spect.camera import CameraViews, recentred
from diffrecon.io.spect.energy_windows import Windows, numbers
from diffrecon.scans import Exam, place_at

#: Those whose holes are not parallel.
_COLLIMATORS = {"FANB": "fan-beam", "CONE": "cone-beam", "PINH": "pinhole", "SLNT": "slant-hole"}
_COLLIMATORS |= {"ASTG": "astigmatic", "DIVG": "diverging"}
_SAME_PLACE = 2.0  # mm by which the table may creep between rotations
_UPRIGHT = 1.0  # degrees of tilt, which move a point 150 mm from the axis by less than a usual pixel
_UNEQUAL = "its frame vectors must give every energy window, gate and table position the same views, each once"


class _View(NamedTuple):
    angle: float
    radius: float
    mirrored: bool
    head_first: bool  # whether the frame's first row is toward the patient's head
    offset: float  # of the axis from the frame's middle, in mm along the stored row
    drop: float  # of the zoomed field's middle below the camera's, in mm down the stored column
    seconds: float


def _first(item: Any, name: str) -> float:
    return float(values[0]) if len(values := numbers(item, name)) else 0.0


def _vector(data: Any, name: str, frames: int) -> Any:
    """Each frame's index, from zero."""
    values = numbers(data, f"{name}Vector").astype(int) - 1
    if len(values) not in (0, frames) or (values < 0).any():
        raise ValueError(f"its {name}Vector must number {frames} frames from 1, got {len(values)} values")
    return values if len(values) else np.zeros(frames, int)


def _start(rotation: Any, heads: Any, head: int, first_rotation: Any) -> float:
    """A head's first angle. If only the rotation gives one, that is the first head's."""
    own, start, first = (numbers(item, "StartAngle") for item in (heads[head], rotation, first_rotation))
    if len(own):
        return float(own[0] + (start[0] - first[0] if len(start) and len(first) else 0))
    if not len(start):
        raise ValueError("it has no StartAngle")
    return float(start[0] + _from_first_head(heads, head))


def _from_first_head(heads: Any, head: int) -> float:
    """In degrees, by the directions of their rows. Heads that state none, or all the same, are evenly spaced."""
    rows = [numbers(item, "ImageOrientationPatient") for item in heads]
    if all(len(row) == 6 for row in rows):
        turns = np.array([complex(-row[0], row[1]) for row in rows])
        apart = np.degrees(np.angle(turns * turns[0].conjugate()))
        if (np.abs(apart[1:]) > _UPRIGHT).all():
            return float(apart[head])
    return 360 * head / len(heads)


def _rise(data: Any, turn: int) -> float:
    """How much further toward the patient's front the axis lies than in the first rotation, as the table has sunk."""
    heights = [numbers(data.RotationInformationSequence[k], "TableHeight") for k in (0, turn)]
    if not all(map(len, heights)) or not (sunk := float(heights[1][0] - heights[0][0])):
        return 0.0
    codes = (data.get("PatientOrientationCodeSequence") or [{}])[0].get("PatientOrientationModifierCodeSequence")
    side = str((codes or [{}])[0].get("CodeMeaning", "")).lower() or str(data.get("PatientPosition") or "HFS")[2:]
    if side not in ("supine", "S", "prone", "P"):
        raise ValueError(
            "its TableHeight changes between rotations, which is applied only for a supine or prone patient; store "
            "each rotation in a file of its own"
        )
    return sunk if side in ("supine", "S") else -sunk


def _view(data: Any, heads: Any, head: int, turn: int, view: int) -> _View:
    rotations = data.RotationInformationSequence
    rotation, rise = rotations[turn], _rise(data, turn)
    sign = {"CC": 1, "CW": -1}[_checks.choice("RotationDirection", rotation.get("RotationDirection"), ("CC", "CW"))]
    step = rotation.get("AngularStep") or rotation.ScanArc / rotation.NumberOfFramesInRotation
    steps = view + (0.5 if data.get("TypeOfDetectorMotion") == "CONTINUOUS" else 0)  # to the middle of the view
    # DICOM's zero is at the patient's back, and ours in front. Both turn counter-clockwise, seen from the feet.
    angle = math.radians(_start(rotation, heads, head, rotations[0]) + 180 + sign * abs(float(step)) * steps)
    first = math.radians(_start(rotations[0], heads, head, rotations[0]) + 180)
    cosines = numbers(heads[head], "ImageOrientationPatient")
    mirrored = len(cosines) == 6 and cosines[0] * math.cos(first) - cosines[1] * math.sin(first) < -0.5
    radii = max((numbers(item, "RadialPosition") for item in (heads[head], rotation)), key=lambda r: min(len(r), 2))
    radius = radii[min(view, len(radii) - 1)] if len(radii) else 0.0
    drop, aside = [*numbers(heads[head], "ZoomCenter"), 0.0, 0.0][:2]  # its row, and then its column
    offset = 0.0 if "COR" in (data.get("CorrectedImage") or []) else _first(heads[head], "CenterOfRotationOffset")
    return _View(
        angle,
        radius=radius + rise * math.cos(angle) if radius else math.nan,
        mirrored=mirrored,
        head_first=len(cosines) != 6 or cosines[5] <= 0.5,
        offset=offset - aside - rise * math.sin(angle) * (-1 if mirrored else 1),
        drop=drop,
        seconds=_first(rotation, "ActualFrameDuration") / 1000,
    )


def _check_camera(data: Any, heads: Any) -> None:
    if missing := [name for name in ("RotationInformationSequence", "PixelSpacing", "PixelData") if not data.get(name)]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    if "TRANSMISSION" in data.ImageType:
        raise ValueError("it is a transmission scan, and only emission is read from DICOM NM")
    used = numbers(data, "DetectorVector").tolist() or [1]
    for number, head in enumerate(heads, 1):
        if number not in used:
            continue
        if len(cosines := numbers(head, "ImageOrientationPatient")) == 6 and abs(cosines[2]) > 0.5:
            raise ValueError(f"the rows of head {number} run along the patient, and such frames are not read")
        if kind := _COLLIMATORS.get(head.get("CollimatorType")):
            raise ValueError(f"head {number} has a {kind} collimator, and only parallel holes are modelled")
        if head.get("CollimatorType") != "PARA" and _first(head, "FocalDistance"):
            raise ValueError(
                f"head {number} has a FocalDistance, and only parallel holes are modelled; if its holes are parallel, "
                "set its CollimatorType to PARA"
            )
        if abs(tilt := _first(head, "GantryDetectorTilt")) > _UPRIGHT:
            raise ValueError(
                f"head {number} is tilted by {tilt:g}°, and only heads along the axis are modelled; to take it as "
                "one, set its GantryDetectorTilt to 0"
            )


def _table_places(rotations: Any) -> Any:
    """For each rotation, the number of the table's position, in the order of their first use."""
    places = np.array([_first(rotation, "TableTraverse") for rotation in rotations])
    earliest = (np.abs(places[:, None] - places) <= _SAME_PLACE).argmax(1)
    return np.unique(earliest, return_inverse=True)[1]


def _layout(data: Any, count: int, heads: int, notes: list[str]) -> tuple[Any, Any]:
    """Frame numbers ``(windows, table positions, beat lengths, gates, views)``, and each one's head, turn and view."""
    rotations = data.RotationInformationSequence
    index = np.stack([_vector(data, name, count) for name in ("Detector", "Rotation", "AngularView")])
    if index[0].max() >= heads or index[1].max() >= len(rotations):
        raise ValueError(
            f"a frame belongs to detector {index[0].max() + 1} or rotation {index[1].max() + 1}, which it does not "
            "describe"
        )
    window, beat, gate = (_vector(data, name, count) for name in ("EnergyWindow", "RRInterval", "TimeSlot"))
    groups = np.stack([window, _table_places(rotations)[index[1]], beat, gate])
    shape, sizes = [len(np.unique(group)) for group in groups], np.unique(groups, axis=1, return_counts=True)[1]
    repeats = np.unique(np.concatenate([groups, index]), axis=1).shape[1] < count
    if repeats or len(sizes) != math.prod(shape) or np.ptp(sizes):
        raise ValueError(_UNEQUAL)
    names = [name for name, size in zip(("table position", "length of heartbeat", "gate"), shape[1:]) if size > 1]
    if names:
        notes.append(f"the data's leading axes count each {' and '.join(names)}")
    return np.lexsort((*index[::-1], *groups[::-1])).reshape(*shape, -1), index.T


def _upright(frames: Any, views: list[_View], spacing: list[float], notes: list[str]) -> Any:
    """Each frame as the camera sees it with the head last, centred on the axis, and as if all took equally long."""
    offsets, drops, seconds = (np.array([getattr(v, name) for v in views]) for name in ("offset", "drop", "seconds"))
    down = np.array([1 if view.head_first else -1 for view in views])  # toward the feet
    levels = down * down[0] * drops[0] - drops  # where in each frame the first one's middle row lies
    for by, axis in ((offsets, -1), (levels, -2)):
        frames = recentred(torch.from_numpy(frames), torch.from_numpy(by / spacing[axis]), axis).numpy()
    if seconds.all() and np.ptp(seconds) > 0.01 * seconds[0]:
        frames = frames * (seconds[0] / seconds)[:, None, None]
        notes.append(f"scaled the rotations, whose frames differ in duration, to {seconds[0]:g} s")
    return np.stack([f[:: -1 if v.head_first else 1, :: -1 if v.mirrored else 1] for f, v in zip(frames, views)])


def _in_one_order(order: Any, angles: Any) -> Any:
    """Each group's frames in the order of the first group's angles, since the camera may turn back for the next."""
    bearings = np.round(np.degrees(angles[order]), 1) % 360
    ranks = bearings[0, 0, 0, 0].argsort(kind="stable").argsort()
    order = np.take_along_axis(order, bearings.argsort(-1, kind="stable")[..., ranks], -1)
    if np.abs(np.exp(1j * angles[order]) - np.exp(1j * angles[order[0, 0, 0, 0]])).max() > 5e-3:
        raise ValueError(_UNEQUAL)
    return order


def _place(data: Any, first: _View, spacing: list[float]) -> Any:
    """DICOM does not say what the position of a turning head means, so it is read only where the maker's use is known.

    GE gives the first voxel of a cube of pixels about the axis. Siemens gives the height of the first row alone, and
    its axis lies ``TableHeight`` in front of the table.
    """
    head = (data.get("DetectorInformationSequence") or [{}])[0]
    if len(position := numbers(head, "ImagePositionPatient")) != 3:
        return None
    maker, half = str(data.get("Manufacturer", "")).upper().split()[:1], (data.Columns - 1) / 2 * spacing[-1]
    z = position[2] + (data.Rows - 1) / 2 * spacing[0] * (-1 if first.head_first else 1)
    if maker == ["SIEMENS"] and not position[1]:
        return place_at((position[0], -_first(data.RotationInformationSequence[0], "TableHeight"), z))
    return place_at((position[0] + half, position[1] + half, z)) if maker == ["GE"] else None


def _exam(data: Any, seconds: float, layout: tuple[int, ...], heads: int) -> Exam:
    """A gate has only its share of a view's time, which the file does not give."""
    _, positions, beats, gates, views = layout
    rotations, exam = data.RotationInformationSequence, exam_of(data)
    if positions > 1:
        firsts = np.unique(_table_places(rotations), return_index=True)[1]
        exam = replace(exam, beds=tuple(_first(rotations[k], "TableTraverse") for k in firsts[:positions]))
    if not seconds or beats * gates > 1:
        return exam
    return replace(
        exam, duration=seconds, span=0.0 if "DECY" in (data.get("CorrectedImage") or []) else seconds * views / heads
    )


def read_nm(path: Path, energy_window: int | Sequence[int] | None) -> CameraViews:
    data: Any = pydicom.dcmread(path)
    if not is_projections(data):
        kind = "/".join(data.get("ImageType", []))
        raise ValueError(f"it is not NM tomography but {data.get('Modality')} {kind}; use load_image")
    notes: list[str] = []
    heads, corrections = (
        data.get("DetectorInformationSequence") or [pydicom.Dataset()],
        data.get("CorrectedImage") or [],
    )
    _check_camera(data, heads)
    frames = stored_frames(data) * float(data.get("RescaleSlope") or 1) + float(data.get("RescaleIntercept") or 0)
    order, index = _layout(data, len(frames), len(heads), notes)
    views = [_view(data, heads, *place) for place in index]
    spacing = numbers(data, "PixelSpacing").tolist()
    frames = _upright(frames, views, spacing, notes)

    angles, radii = (np.array([getattr(view, name) for view in views]) for name in ("angle", "radius"))
    order = _in_one_order(order, angles)
    shared, radii = angles[order[0, 0, 0, 0]], radii[order[0]].reshape(-1, order.shape[-1])
    if np.ptp(radii, axis=0).max() > _SAME_PLACE:
        notes.append("took the mean of the table positions' radii; this matters only with a collimator")
    radius = radii.mean(0) if (radii.mean(0) > 0).all() else None

    batch = [size for size in order.shape[1:-1] if size > 1]
    windows = Windows(
        data, [frames[part].reshape(*batch, -1, data.Rows, data.Columns) for part in order], energy_window
    )
    notes.insert(0, f"took {windows}, from {index[:, 0].max() + 1} heads")
    if done := [name for name in ("ATTN", "SCAT") if name in corrections]:
        notes.append(f"the frames are corrected already ({', '.join(done)}), so do not model that again")
    background = None if "SCAT" in done else windows.scatter(spacing, notes)
    exam = _exam(data, views[0].seconds, order.shape, int(index[:, 0].max()) + 1)
    known = {"background": background, "energy": windows.energy, "place": _place(data, views[0], spacing), "exam": exam}
    counts = as_tensor("data", windows.total).float()
    return CameraViews(counts, shared % (2 * math.pi), spacing, radius, known | {"notes": notes}, windows.peaks)
