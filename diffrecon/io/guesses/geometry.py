"""A geometry from the little that is said of it: its type, its angles and their unit, and its pixel size."""

import math
from dataclasses import replace
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor

from diffrecon import _config
from diffrecon.geometry import OWN_KINDS, UPRIGHT, likely_unit, traits_of
from diffrecon.io._geometry import build_geometry, in_radians, kinds, scanner_class
from diffrecon.io.ct.projections import Projections
from diffrecon.io.guesses.record import Guesses

_ABOUT = 0.05  # of half a turn, as by a few views more or less
_LARGEST_PIXEL = 50.0  # mm, far beyond any CT detector's


def in_likely_unit(raw: Projections, given: dict[str, Any], guesses: Guesses) -> Projections:
    """Beamlines write micrometres without a unit, where the format means metres."""
    if not raw.lacks_length_unit or (size := raw.geometry["spacing"]) <= _LARGEST_PIXEL:
        return raw
    if "spacing" not in given:
        guesses.take("spacing", size / 1e6, f"took the pixel size, {size / 1e3:g}, as micrometres and not as metres")
    height = raw.row_spacing and raw.row_spacing / 1e6
    return replace(raw, geometry=raw.geometry | {"spacing": size / 1e6}, row_spacing=height)


def is_listed(angles: Any) -> TypeGuard[Any]:
    return isinstance(angles, (Tensor, np.ndarray, tuple, list))


def check_angles_known(raw: Projections, given: Any) -> None:
    """Frames are spread evenly over an arc, which is wrong if some are missing."""
    if not isinstance(given, dict):
        return
    if raw.needs_angles and raw.angles is None and "angles" not in given:
        raise ValueError(f"it has no angles; keep {raw.needs_angles} beside it, or give `angles`")
    if raw.gap and not is_listed(given.get("angles")):
        raise ValueError(f"{raw.gap}, so frames are lost; if that is meant, list the others' `angles`")


def stated_entry(raw: Projections, given: dict[str, Any], guesses: Guesses) -> dict[str, Any]:
    """What the file and the user say of the geometry, with angles in degrees. The user's word goes first."""
    if raw.unmodelled and "type" not in given:
        raise ValueError(
            f"{' and '.join(raw.unmodelled)}, and the format does not say how that lies to the rows; give a `geometry` "
            "with a type, which models it or, like ParallelBeam, leaves it out"
        )
    entry, angles = raw.geometry | given, given.get("angles")
    if is_listed(angles):
        listed = in_radians("geometry.angles", angles if isinstance(angles, list) else np.ravel(angles).tolist())
        return entry | {"angles": in_degrees(listed.rad2deg().tolist(), None, guesses)}
    if angles is None and raw.angles is not None:
        return entry | {"angles": in_degrees(raw.angles, raw.angle_unit, guesses)}
    return entry


def fitted_geometry(entry: dict[str, Any], raw: Projections, guesses: Guesses) -> Any:
    """A geometry whose missing type, view count, bins and spacing come from the data's shape."""
    entry, shape = dict(entry), raw.data.shape
    if "type" not in entry:
        entry["type"] = _likely_type(entry, shape)
        if entry["type"].startswith("Parallel"):
            guesses.take("source_to_origin", None, "took the beam for parallel, since no source distances are given")
    kind = scanner_class(entry["type"], kinds())
    arguments, traits = _config.arguments_of(kind), traits_of(kind)
    if "angles" not in arguments:
        return build_geometry(entry)
    if "angles" not in entry and raw.usual_angles is not None:
        entry["angles"] = raw.usual_angles
        arc = (end := raw.usual_angles["end"]) * shape[0] / max(shape[0] - 1, 1)
        guesses.take("arc", arc, f"found no angles, and the format then means 0° to {end:g}°, both included")
    elif "angles" not in entry:
        has_rows = "laminography" in arguments and "source_to_origin" not in arguments
        is_half_turn = traits.parallel or (has_rows and not entry.get("laminography"))
        arc = 180.0 if is_half_turn else 360.0
        guesses.take("arc", arc, f"found no angles, so spread {shape[0]} views over {arc:g}°")
    angles = entry.get("angles", shape[0])
    entry["angles"] = {"count": shape[0]} | angles if isinstance(angles, dict) else angles
    if isinstance(entry["angles"], list) and len(entry["angles"]) != shape[0]:
        raise ValueError(f"there must be an angle for each of its {shape[0]} views, got {len(entry['angles'])}")
    if not gives_axis(entry) and "offset" in entry:
        entry["offset"] = [entry["offset"][0], 0.0]
    is_own_panel = kind in OWN_KINDS.values() and len(shape) == 3 and "bins" in arguments and "bins" not in entry
    if "bins" in arguments:
        entry.setdefault("bins", list(shape[1:]) if traits.panel else shape[-1])
    if "spacing" in arguments and "spacing" not in entry:
        guesses.take("spacing", 1.0, "took a detector pixel as 1 mm, so values are per pixel")
        entry["spacing"] = 1.0
    try:
        return build_geometry(entry)
    except ValueError:
        if not is_own_panel:
            raise
    return build_geometry(entry | {"bins": list(shape[1:])})  # a user's class does not say if it has rows


def in_degrees(angles: list[float], unit: str | None, guesses: Guesses) -> list[float]:
    """A stated unit is never overruled. Without one they are degrees, unless they make a scan only as radians."""
    values = torch.tensor(angles, dtype=torch.float64, device="cpu")
    likely, span = likely_unit(values, helix=True), f"from {values.min():.4g} to {values.max():.4g}"
    halves = float(values.max() - values.min()) / math.pi
    is_turn = any(math.isclose(halves, whole, rel_tol=_ABOUT) for whole in (1, 2))
    if (unit, likely) == ("radians", "degrees") or ((unit, likely) == ("degrees", "radians") and is_turn):
        raise ValueError(
            f"it says that its angles are {unit}, but {span} they look like {likely}; give `angles` or `arc`"
        )
    if unit is None and likely == "radians":
        guesses.take("angles", values.rad2deg().tolist(), f"took the angles, {span}, as radians and not as degrees")
    return values.rad2deg().tolist() if (unit or likely) == "radians" else angles


def gives_axis(entry: dict[str, Any]) -> bool:
    """``offset: [rows, null]`` gives a panel's height, and leaves the axis to the data."""
    offset = entry.get("offset")
    return "offset" in entry and not (isinstance(offset, (list, tuple)) and len(offset) == 2 and offset[1] is None)


def _likely_type(entry: dict[str, Any], shape: tuple[int, ...]) -> str:
    if "source_to_origin" not in entry and "source_to_detector" not in entry:
        return "ParallelBeam3D" if entry.keys() & UPRIGHT else "ParallelBeam"
    return "ConeBeam" if len(shape) == 3 and shape[1] > 1 else "FanBeam"
