"""Geometries as plain data, with angles in degrees."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks, _config
from diffrecon import geometry as geometries
from diffrecon._settings import Setting
from diffrecon.geometry import Grid
from diffrecon.geometry._angles import likely_unit
from diffrecon.geometry._geometry import OWN_KINDS, traits_of
from diffrecon.geometry._orbit import MOST_VIEWS
from diffrecon.geometry.ct.leaning import UPRIGHT

NO_ANGLES = "found no angles"  # begins the note on what was assumed instead


def kinds() -> dict[str, Any]:
    """The classes that a file may name: users' own scanners that have been imported, and ours."""
    return OWN_KINDS | {name: getattr(geometries, name) for name in geometries.__all__ if name != "Geometry"}


def _kind_of(name: Any, table: _config.Table) -> Any:
    try:
        return _config.kind_of("geometry", name, table)
    except ValueError as error:
        raise ValueError(f"{error} (for a scanner of your own, import its class first)") from None


def _radians(where: str, angles: Any) -> Any:
    """A count stays a count. A list is in degrees, and so are ``{count, start, arc}`` and ``{count, start, end}``."""
    if isinstance(angles, dict):
        _config.check_keys(where, angles, ("count", "start", "arc", "end"), ("count",))
        if ("arc" in angles) == ("end" in angles):
            raise ValueError(f"{where} needs either arc, whose end is excluded, or end, which is the last view")
        count = _checks.integer(f"{where}.count", angles["count"], 1, MOST_VIEWS)
        start, arc, end = (_checks.number(f"{where}.{key}", angles.get(key, 0)) for key in ("start", "arc", "end"))
        step = arc / count if "arc" in angles else (end - start) / max(count - 1, 1)
        angles = [start + step * k for k in range(count)]
    if isinstance(angles, list):
        degrees = [_checks.number(f"each of {where}", angle) for angle in angles]
        return torch.tensor(degrees, dtype=torch.float64, device="cpu").deg2rad()
    return _checks.integer(f"{where} (a count, a list or an arc)", angles, 1, MOST_VIEWS)


def _single_angles(entry: dict[str, Any]) -> list[str]:
    """The keys that hold one angle. A user's scanner may mean anything by its ``tilt``."""
    is_ours = str(entry.get("type")).lower() in map(str.lower, geometries.__all__)
    return [key for key in ("view_offset", *(UPRIGHT if is_ours else ())) if key in entry]


def build_geometry(entry: Any, further: _config.Table | None = None) -> Any:
    if not isinstance(entry, dict):
        raise ValueError(f"geometry must hold a type and its arguments, got {entry!r}")
    if "angles" in entry:
        entry = entry | {"angles": _radians("geometry.angles", entry["angles"])}
    entry = entry | {key: math.radians(_checks.number(f"geometry.{key}", entry[key])) for key in _single_angles(entry)}
    table = {**kinds(), **(further or {})}
    if "type" in entry:
        _kind_of(entry["type"], table)
    geometry = _config.build("geometry", entry, table)
    if not hasattr(geometry, "shape") or isinstance(geometry, Grid):
        raise ValueError(f"geometry must be a scanner, got {type(geometry).__name__}")
    return geometry


def describe_geometry(geometry: Any, store: Callable[[Tensor], Any]) -> dict[str, Any]:
    angles = getattr(geometry, "angles", None)

    def special(value: Any) -> Any:
        if isinstance(value, Setting):
            return _checks.number(value.name, value())
        if isinstance(value, np.generic):
            return value.item()
        if value is geometry and type(value).__name__ in geometries.__all__:
            raise ValueError(f"files would take your {type(value).__name__} for diffrecon's own; give it another name")
        if not isinstance(value, (Tensor, np.ndarray)):
            raise ValueError(f"only a dr.Geometry of numbers and arrays can be saved, got a {type(value).__name__}")
        return store(torch.as_tensor(value))

    try:
        entry = _config.describe(geometry, kinds(), lambda value: None if value is angles else special(value))
    except AttributeError as error:
        raise ValueError(
            f"to be saved, {type(geometry).__name__} must keep each argument as an attribute of the same name, and "
            f"lacks {error.name.removeprefix('_') if error.name else 'one'}"
        ) from error
    if "angles" in entry and not isinstance(angles, int):
        entry["angles"] = torch.as_tensor(angles, dtype=torch.float64, device="cpu").rad2deg().tolist()
    return entry | {key: math.degrees(entry[key]) for key in _single_angles(entry)}


def build_grid(entry: Any) -> Grid:
    return entry if isinstance(entry, Grid) else _config.call("grid", Grid, entry, {})


def read_sections(source: Any) -> dict[str, Any]:
    """``geometry``, and perhaps ``grid`` and ``modality``, from a YAML file or its content. A bare geometry will do."""
    if not isinstance(source, dict):
        from diffrecon.io._yaml import read_yaml

        source = read_yaml(Path(source))
    known = ("geometry", "grid", "modality")
    if "geometry" not in source:
        source = {key: source[key] for key in known if key in source} | {
            "geometry": {k: v for k, v in source.items() if k not in known}
        }
    sections = dict(_config.check_keys("the geometry file", source, known))
    if not isinstance(sections["geometry"], dict):
        raise ValueError(f"geometry must hold a type and its arguments, got {sections['geometry']!r}")
    return sections | ({"grid": build_grid(sections["grid"])} if "grid" in sections else {})


def fitted_geometry(entry: dict[str, Any], shape: tuple[int, ...], notes: list[str]) -> Any:
    """A geometry whose missing type, view count, bins and spacing come from the data's shape."""
    if "type" not in entry:
        entry = {"type": _likely_type(entry, shape)} | entry
        if entry["type"].startswith("Parallel"):
            notes.append("took the beam for parallel, since no source distances are given")
    kind = _kind_of(entry["type"], kinds())
    arguments, traits = _config.arguments_of(kind), traits_of(kind)
    if "angles" not in arguments:
        return build_geometry(entry)
    if "angles" not in entry:
        has_rows = "laminography" in arguments and "source_to_origin" not in arguments
        is_half_turn = traits.parallel or (has_rows and not entry.get("laminography"))
        notes.append(f"{NO_ANGLES}, so spread {shape[0]} views over {180 if is_half_turn else 360}°")
    angles = entry.get("angles", shape[0])
    entry["angles"] = _in_degrees({"count": shape[0]} | angles if isinstance(angles, dict) else angles, notes)
    if isinstance(entry["angles"], list) and len(entry["angles"]) != shape[0]:
        raise ValueError(f"there must be an angle for each of its {shape[0]} views, got {len(entry['angles'])}")
    if not gives_axis(entry) and "offset" in entry:
        entry["offset"] = [entry["offset"][0], 0.0]
    is_own_panel = kind in OWN_KINDS.values() and len(shape) == 3 and "bins" in arguments and "bins" not in entry
    if "bins" in arguments:
        entry.setdefault("bins", list(shape[1:]) if traits.panel else shape[-1])
    if "spacing" in arguments and "spacing" not in entry:
        notes.append("took a detector pixel as 1 mm, so values are per pixel")
        entry["spacing"] = 1.0
    try:
        return build_geometry(entry)
    except ValueError:
        if not is_own_panel:
            raise
    return build_geometry(entry | {"bins": list(shape[1:])})  # a user's class does not say if it has rows


def _in_degrees(angles: Any, notes: list[str]) -> Any:
    """Angles that should be degrees, mended if they can only be radians."""
    if isinstance(angles, (Tensor, np.ndarray, tuple)):
        angles = np.ravel(angles).tolist()
    radians = _radians("geometry.angles", angles)
    if isinstance(radians, int):
        return angles
    if likely_unit(values := radians.rad2deg()) != "radians":
        return angles
    notes.append(f"took the angles, from {values.min():.4g} to {values.max():.4g}, as radians and not as degrees")
    return values.rad2deg().tolist()


def gives_axis(entry: dict[str, Any]) -> bool:
    """``offset: [rows, null]`` gives a panel's height, and leaves the axis to the data."""
    offset = entry.get("offset")
    return "offset" in entry and not (isinstance(offset, (list, tuple)) and len(offset) == 2 and offset[1] is None)


def _likely_type(entry: dict[str, Any], shape: tuple[int, ...]) -> str:
    if "source_to_origin" not in entry and "source_to_detector" not in entry:
        return "ParallelBeam3D" if entry.keys() & UPRIGHT else "ParallelBeam"
    return "ConeBeam" if len(shape) == 3 and shape[1] > 1 else "FanBeam"
