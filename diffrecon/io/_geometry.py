"""Geometries as plain data, with angles in degrees."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks, _config
from diffrecon import geometry as geometries
from diffrecon._settings import Setting
from diffrecon.geometry import MOST_VIEWS, OWN_KINDS, UPRIGHT, Grid
from diffrecon.io._files import PathLike, existing, reading
from diffrecon.io._text import read_table, read_text


def kinds() -> dict[str, Any]:
    """The classes that a file may name: users' own scanners that have been imported, and ours."""
    return OWN_KINDS | {name: getattr(geometries, name) for name in geometries.__all__ if name != "Geometry"}


def scanner_class(name: Any, table: _config.Table) -> Any:
    try:
        return _config.kind_of("geometry", name, table)
    except ValueError as error:
        raise ValueError(f"{error} (for a scanner of your own, import its class first)") from None


def in_radians(where: str, angles: Any) -> Any:
    """A count stays a count. A list is in degrees, and so are ``{count, start, arc}`` and ``{count, start, end}``."""
    if isinstance(angles, dict):
        _config.check_keys(where, angles, ("count", "start", "arc", "end"), ("count",))
        if ("arc" in angles) == ("end" in angles):
            raise ValueError(f"{where} needs either arc, whose end is excluded, or end, which is the last view")
        count = _checks.integer(f"{where}.count", angles["count"], 1, MOST_VIEWS)
        start, arc, end = (_checks.number(f"{where}.{key}", angles.get(key, 0)) for key in ("start", "arc", "end"))
        if any(math.isclose(abs(arc or end - start), turn, rel_tol=1e-5) for turn in (math.pi, 2 * math.pi)):
            raise ValueError(f"{where} are in degrees, and an arc of {arc or end - start:g} looks like radians")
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
        entry = entry | {"angles": in_radians("geometry.angles", entry["angles"])}
    entry = entry | {key: math.radians(_checks.number(f"geometry.{key}", entry[key])) for key in _single_angles(entry)}
    table = {**kinds(), **(further or {})}
    if "type" in entry:
        scanner_class(entry["type"], table)
    # These angles were converted from degrees, so many turns are no sign of another unit.
    is_settled = "angles" in entry and not entry.get("pitch")
    with _checks.tolerating(lambda message: None) if is_settled else nullcontext():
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
            f"lacks {error.name or 'one'}"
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


def read_angles(path: PathLike) -> list[float]:
    with reading(path := existing(path), "a list of angles"):
        if min((angles := read_table(read_text(path))).shape) > 1:
            raise ValueError(f"it must hold one row or one column, got shape {angles.shape}")
    return angles.ravel().tolist()
