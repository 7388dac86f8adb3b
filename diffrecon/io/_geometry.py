"""Geometries as plain data, with angles in degrees."""

from typing import Any

import torch

from diffrecon import _checks, _config, geometry
from diffrecon.geometry import Grid

KINDS = {name: getattr(geometry, name) for name in geometry.__all__}


def _radians(where: str, angles: Any) -> Any:
    """A count stays a count. A list, or ``{count, start, arc}``, is in degrees."""
    if isinstance(angles, dict):
        _config.check_keys(where, angles, ("count", "start", "arc"), ("count", "arc"))
        count, start, arc = (
            _checks.integer(f"{where}.count", angles["count"]),
            *(_checks.number(f"{where}.{k}", angles.get(k, 0)) for k in ("start", "arc")),
        )
        angles = [start + arc * k / count for k in range(count)]
    if isinstance(angles, list):
        return torch.tensor(
            [_checks.number(f"each of {where}", a) for a in angles], dtype=torch.float64, device="cpu"
        ).deg2rad()
    return angles


def build_geometry(entry: Any, where: str = "geometry") -> Any:
    if not isinstance(entry, dict):
        raise ValueError(f"{where} must hold a type and its arguments, got {entry!r}")
    if "angles" in entry:
        entry = entry | {"angles": _radians(f"{where}.angles", entry["angles"])}
    return _config.build(where, entry, KINDS)


def build_grid(entry: Any) -> Grid:
    return _config.call("grid", Grid, entry, {})
