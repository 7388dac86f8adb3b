"""Geometries as plain data, with angles in degrees."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks, _config
from diffrecon import geometry as geometries
from diffrecon._settings import Setting
from diffrecon.geometry import ConeBeam, FanBeam, Grid, KSpace, ListMode, ParallelBeam, PETScanner, Radon3D, SPECTCamera

KINDS = {name: getattr(geometries, name) for name in geometries.__all__}
_MOST_VIEWS = 10**7


def _radians(where: str, angles: Any) -> Any:
    """A count stays a count. A list is in degrees, and so are ``{count, start, arc}`` and ``{count, start, end}``."""
    if isinstance(angles, dict):
        _config.check_keys(where, angles, ("count", "start", "arc", "end"), ("count",))
        if ("arc" in angles) == ("end" in angles):
            raise ValueError(f"{where} needs either arc, whose end is excluded, or end, which is the last view")
        count = _checks.integer(f"{where}.count", angles["count"], 1, _MOST_VIEWS)
        start, arc, end = (_checks.number(f"{where}.{key}", angles.get(key, 0)) for key in ("start", "arc", "end"))
        step = arc / count if "arc" in angles else (end - start) / max(count - 1, 1)
        angles = [start + step * k for k in range(count)]
    if isinstance(angles, list):
        degrees = [_checks.number(f"each of {where}", angle) for angle in angles]
        return torch.tensor(degrees, dtype=torch.float64, device="cpu").deg2rad()
    return _checks.integer(f"{where} (a count, a list or an arc)", angles, 1, _MOST_VIEWS)


def build_geometry(entry: Any, table: _config.Table = KINDS) -> Any:
    if not isinstance(entry, dict):
        raise ValueError(f"geometry must hold a type and its arguments, got {entry!r}")
    if "angles" in entry:
        entry = entry | {"angles": _radians("geometry.angles", entry["angles"])}
    if not hasattr(geometry := _config.build("geometry", entry, table), "shape") or isinstance(geometry, Grid):
        raise ValueError(f"geometry must be a scanner, got {type(geometry).__name__}")
    return geometry


def describe_geometry(geometry: Any, store: Callable[[Tensor], Any]) -> dict[str, Any]:
    angles = getattr(geometry, "angles", None)

    def special(value: Any) -> Any:
        if isinstance(value, Setting):
            return _checks.number(value.name, value())
        if not isinstance(value, Tensor):
            raise ValueError(f"only diffrecon's own geometries can be saved, got a {type(value).__name__}")
        return store(value)

    entry = _config.describe(geometry, KINDS, lambda value: None if value is angles else special(value))
    return entry | {"angles": geometry.angles.rad2deg().tolist()} if "angles" in entry else entry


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
    panel = len(shape) == 3 and shape[1] > 1
    diverging = "source_to_origin" in entry or "source_to_detector" in entry
    entry = {"type": ("ConeBeam" if panel else "FanBeam") if diverging else "ParallelBeam"} | entry
    arguments = _config.arguments_of(KINDS[_checks.choice("geometry.type", entry["type"], KINDS)])
    if "angles" in arguments:
        if "angles" not in entry:
            notes.append(
                f"found no angles, so spread {shape[0]} views over {180 if entry['type'] == 'ParallelBeam' else 360}°"
            )
        angles = entry.get("angles", shape[0])
        entry["angles"] = {"count": shape[0]} | angles if isinstance(angles, dict) else angles
        entry.setdefault("bins", list(shape[1:]) if entry["type"] in ("ConeBeam", "SPECTCamera") else shape[-1])
        if "spacing" not in entry:
            notes.append("took a detector pixel as 1 mm, so values are per pixel")
            entry["spacing"] = 1.0
    return build_geometry(entry)


def modality_of(geometry: Any) -> str:
    kinds = {PETScanner: "pet", ListMode: "pet", SPECTCamera: "spect", KSpace: "mri", Radon3D: "mri"}
    return kinds.get(type(geometry), "ct")


def pet_grid(scanner: PETScanner) -> Grid:
    """Pixels of one detector's width across the field of view, and a slice for each direct and cross plane."""
    pixel, side = 2 * math.pi * scanner.radius / scanner.detectors, (scanner.bins + 1) // 2
    if scanner.rings == 1:
        return Grid((side, side), pixel)
    if scanner.max_ring_difference == 0:
        return Grid((scanner.rings, side, side), (scanner.ring_spacing, pixel, pixel))
    return Grid((2 * scanner.rings - 1, side, side), (scanner.ring_spacing / 2, pixel, pixel))


def default_grid(geometry: Any) -> Grid:
    """A pixel for each bin, as large as the bin is at the axis."""
    shrink = geometry.source_to_origin / geometry.source_to_detector if isinstance(geometry, (FanBeam, ConeBeam)) else 1
    if isinstance(geometry, (ParallelBeam, FanBeam, Radon3D)):
        return Grid((geometry.bins,) * (3 if isinstance(geometry, Radon3D) else 2), geometry.spacing * shrink)
    if isinstance(geometry, (ConeBeam, SPECTCamera)):
        (rows, bins), (height, width) = geometry.bins, (step * shrink for step in geometry.spacing)
        travel = (
            abs(getattr(geometry, "pitch", 0)) * float(geometry.angles.max() - geometry.angles.min()) / (2 * math.pi)
        )
        return Grid((rows + round(travel / height), bins, bins), (height, width, width))
    if isinstance(geometry, PETScanner):
        return pet_grid(geometry)
    raise ValueError(f"a {type(geometry).__name__} suggests no grid; give one in the geometry file")
