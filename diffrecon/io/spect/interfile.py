"""SPECT projections in Interfile. Its writers agree on the keys, but not on what the angles and the rows mean."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.io._interfile import Header
from diffrecon.io._interfile_exam import energy_limits, exam_of
from diffrecon.io._interfile_place import position, stir_place
from diffrecon.io._text import parse_number, plain_key
from diffrecon.io.spect.camera import CameraViews, recentred
from diffrecon.scans import Exam

#: STIR signs none of its SPECT files. It leaves out these keys, which the standard requires and other writers give.
_NOT_FROM_STIR = ("originating system", "total number of images", "number of detector heads", "program author")
_SMALLEST_ORBIT = 60.0  # mm; SIMIND wrote centimetres before its version 8
_STANDARD = "took the top row as the head, and the start angle as clockwise from the front"
_STIR = (
    "took the header for STIR's, with 0° at the back and each row as the slice of that number; if it is another "
    "program's, name that as its 'originating system'"
)
_LYING = {"prone": 180, "right": -90, "left": 90}  # the top of the gantry, by the side that the patient lies on


def _is_stirs(header: Header) -> bool:
    if "stir" in header.word("originating system") + header.word("version of keys"):
        return True
    unsigned = not header.remarks and not any(key in header for key in _NOT_FROM_STIR)
    return unsigned and header.word("number format") == "float" and "imaging modality" in header


def _top_of_gantry(header: Header) -> float:
    """From which the standard counts a start angle, in degrees counter-clockwise from the patient's front."""
    end, side = position(header)
    if "medcon" in header.word("conversion program"):  # which copies DICOM's angles, and those count from the patient
        return 0
    if end == "feetin":
        raise ValueError(
            "the patient lies feet first, and the format does not say how rows and angles then run; if the head is at "
            "the top and the turn is seen from the feet, write 'patient orientation := head_in'"
        )
    return _LYING.get(side or "supine", 0) if "start angle" in header else 0


def _for_each_head(values: list[Any], heads: int, window: int) -> list[Any]:
    """A key is given once, once for each head, or once for each head in each window."""
    if len(values) >= heads * (window + 1):
        return values[heads * window : heads * (window + 1)]
    return values[:heads] if len(values) >= heads else values[:1] * heads


def _degrees(header: Header, views: int, heads: int, window: int, notes: list[str]) -> tuple[Tensor, Tensor]:
    """For each frame: its head's start angle, and how far it has turned counter-clockwise since."""
    directions = [plain_key(text) for text in header.values.get("directionofrotation", ["cw"])]
    if set(directions) - {"cw", "ccw"}:
        raise ValueError(f"'direction of rotation' must be CW or CCW, got {header.text('direction of rotation')!r}")
    signs = torch.tensor([1.0 if word == "ccw" else -1.0 for word in _for_each_head(directions, heads, window)])
    if not (starts := header.every("start angle")):
        starts = [-float(signs[0]) * angle for angle in header.every("first projection angle in data set")] or [0.0]
    if len(starts) < heads:
        raise ValueError(f"the header must give a 'start angle' for each of its {heads} heads, got {len(starts)}")
    for key, default in (("extent of rotation", "360°"), ("direction of rotation", "CW")):
        if key not in header:
            notes.append(f"found no '{key}', so took {default}")
    extents = torch.tensor(_for_each_head(header.every("extent of rotation") or [360.0], heads, window)).double()
    middle = 0.5 if header.word("acquisition mode") == "continuous" else 0  # of the step that a view is taken over
    turned = (signs * extents)[:, None] * (torch.arange(views) + middle) / views
    return extents.new_tensor(_for_each_head(starts, heads, window)).repeat_interleave(views), turned.flatten()


def _radius(header: Header, views: int, heads: int, window: int, width: float, notes: list[str]) -> Tensor | None:
    radii = header.numbers("radii") if "radii" in header else _for_each_head(header.every("radius"), heads, window)
    radii = radii or [r for r in [parse_number(header.remarks.get("radius", ""))] if r]
    if not radii or min(radii) <= 0:
        return None
    radius = torch.tensor(radii, dtype=torch.float64)
    if (header.remarks or "simind" in header.word("originating system")) and radius.max() < _SMALLEST_ORBIT < width / 2:
        radius = 10 * radius
        notes.append(f"took SIMIND's radius as centimetres, and so as {radius.max():g} mm")
    if "non" in header.word("orbit") and "radii" not in header:
        notes.append("the orbit is not circular, but the header gives one radius; this matters only with a collimator")
    if len(radius) == heads:
        return radius.repeat_interleave(views)
    return radius.repeat(heads) if len(radius) == views else radius


def _exam(header: Header, views: int) -> Exam:
    """All heads count at once."""
    exam, seconds = exam_of(header), parse_number(header.text("time per projection (sec)", "")) or None
    span = exam.span if exam.span is not None or seconds is None else views * seconds
    return replace(exam, duration=seconds, span=span, window=None, energy_resolution=None)


def read_spect(header: Header, energy_window: Any) -> CameraViews:
    if header.word("type of data") in ("gspect", "gated", "dynamic", "static"):
        raise ValueError(f"it holds {header.text('type of data')} data, and only plain tomography is read")
    views, rows, bins = (header.count(key) for key in ("number of projections", "matrix size [2]", "matrix size [1]"))
    heads, windows = header.count("number of detector heads", 1), header.count("number of energy windows", 1)
    window = _checks.integer("energy_window", 1 if energy_window is None else energy_window, 1, windows) - 1
    notes = [f"took energy window {window + 1} of {windows}"] if windows > 1 else []
    data = header.read(((window + 1) * heads * views, rows, bins), notes if window + 1 == windows else [])[0]
    data = data[window * heads * views :]
    width = header.number("scaling factor (mm/pixel) [1]")
    spacing = header.number("scaling factor (mm/pixel) [2]", width), width
    for key, axis in (("X_offset", -1), ("Y_offset", -2)):
        if header.word("centre of rotation") != "corrected" and any(offsets := header.every(key)):
            each = torch.tensor(_for_each_head(offsets, heads, window)).repeat_interleave(views)
            each = (
                each - each[0] if key == "Y_offset" else each
            )  # which counts from any height, and so only between heads
            data = recentred(data, each / spacing[axis], axis)

    # Our angles count counter-clockwise from the front.
    start, turned = _degrees(header, views, heads, window, notes)
    limits = energy_limits(header, window)
    known: dict[str, Any] = {"energy": limits and sum(limits) / 2, "exam": _exam(header, views), "notes": notes}
    if _is_stirs(header):
        degrees, known["place"] = 180 + start + turned, stir_place(header)
    else:
        degrees, data = _top_of_gantry(header) + turned - start, data.flip(-2)
    notes.append(_STIR if _is_stirs(header) else _STANDARD)
    radius = _radius(header, views, heads, window, bins * width, notes)
    return CameraViews(data, degrees.deg2rad(), spacing, radius, known)
