"""Nikon X-Tek folders. The format has no specification; its signs follow the Core Imaging Library's reader."""

import math
import re
from pathlib import Path, PureWindowsPath

from diffrecon.io._files import reading
from diffrecon.io._hdf5 import millimetres_in
from diffrecon.io._text import read_table, read_text
from diffrecon.io.ct.laboratory import Settings, frames_of, numbered, settings_in
from diffrecon.io.ct.projections import Projections

_UNSEEN = 0.5  # pixels at the panel's edge; an axis that leans by less counts as upright


def xtekct(path: Path) -> Settings | None:
    if path.is_dir() and any(file.suffix.lower() == ".xtekhelixct" for file in path.iterdir()):
        raise ValueError("it is a Nikon helix, whose path is not read; move the .xtekhelixct away and give `geometry`")
    return settings_in(path, ".xtekct", "XTekCT", ["InputName", "Name"])


def read_nikon(settings: Settings) -> Projections:
    name, count = (
        settings.text("InputName") or settings.text("Name", settings.path.stem),
        round(settings.number("Projections")),
    )
    inner = PureWindowsPath(settings.text("InputFolderName")).name.lower()
    folders = (path for path in settings.path.parent.iterdir() if path.name.lower() == inner and path.is_dir())
    prefix, shape = name + settings.text("InputSeparator", "_"), _both(settings, "DetectorPixels", 0)
    files = numbered(settings.path.parent, prefix)
    files = numbered(next(folders, settings.path.parent), prefix) or files
    raw = Projections(frames_of(files, range(1, count + 1), prefix, shape), angle_unit="degrees", upside_down=True)
    raw.angles = [-angle for angle in _angles(settings, name, count)]
    raw.white = settings.number("WhiteLevel", 0) or None
    _lengths(raw, settings)
    raw.notes.append(f"read {count} projections, and the cone beam's geometry from {settings.path.name}")
    return raw


def _both(settings: Settings, name: str, default: float | None = None) -> tuple[float, float]:
    return settings.number(name + "Y", default), settings.number(name + "X", default)


def _lengths(raw: Projections, settings: Settings) -> None:
    if (unit := millimetres_in(settings.text("Units", "mm").lower())) is None:
        raise ValueError(f"its Units must be a length such as mm, got {settings.text('Units')!r}")
    near, far = settings.number("SrcToObject"), settings.number("SrcToDetector")
    (height, width), (rise, shift) = _both(settings, "DetectorPixelSize"), _both(settings, "DetectorOffset", 0)
    if min(near, far, height, width) <= 0:
        raise ValueError("its distances and its pixel size must be positive")
    _, rows, bins = raw.data.shape
    raw.geometry = {"source_to_origin": near * unit, "source_to_detector": far * unit}
    raw.geometry |= {"spacing": [height * unit, width * unit], "offset": [-rise * unit, None]}

    top, bottom = (settings.number(f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
    if (aside := settings.number("ObjectOffsetX", 0) * far / near or (top + bottom) / 2) or shift:
        raw.axis_column = (bins - 1) / 2 + (aside - shift) / width
    roll = -settings.number("ObjectRoll", 0) or math.degrees(math.atan2(top - bottom, rows * height))
    for name, degrees in (("tilt", roll), ("laminography", settings.number("ObjectTilt", 0))):
        if abs(math.radians(degrees)) * max(rows, bins) / 2 > _UNSEEN:
            raw.geometry[name] = degrees


def _angles(settings: Settings, name: str, count: int) -> list[float]:
    """Those that the stage measured, or else those that it was set to."""
    beside = {path.name.lower(): path for path in settings.path.parent.iterdir()}
    for wanted in (f"{name}_ctdata.txt", "_ctdata.txt", f"{name}.ang"):
        if (path := beside.get(wanted.lower())) is not None:
            with reading(path, "a list of angles"):
                return _listed(read_text(path), count)
    start, step = settings.number("InitialAngle", 0), settings.number("AngularStep")
    return [start + step * k for k in range(count)]


def _listed(text: str, count: int) -> list[float]:
    """Each projection's number and angle, from the longest run between lines of text. A title may be numbers."""
    table = read_table(max(re.split(r"(?m)^.*[^\W\d_]{2}.*$", text), key=len).replace(":", "\t"))
    if len(table) < count or table.shape[1] < 2:
        raise ValueError(f"it must list a number and an angle for {count} projections, got a table of {table.shape}")
    return table[table[:, 0].argsort()[:count], 1].tolist()
