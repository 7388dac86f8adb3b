"""From a stack of projections to a scan."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks, _config
from diffrecon.geometry import Grid, hides_its_axis, holding_grid, is_long, is_truncated, traits_of, with_axis
from diffrecon.io.ct.exposures import Exposures
from diffrecon.io.ct.projections import ALL, Projections
from diffrecon.io.guesses.axis import check_angles, with_confirmed_tilt, with_found_angles, with_found_axis
from diffrecon.io.guesses.drift import gains_from_air, gains_from_flats, profiles_of
from diffrecon.io.guesses.geometry import check_angles_known, fitted_geometry, gives_axis, in_likely_unit, stated_entry
from diffrecon.io.guesses.orientation import upright
from diffrecon.io.guesses.record import Guesses
from diffrecon.io.guesses.values import Values, exposures_of, judge, telling_rows
from diffrecon.preprocessing import Propagation, logged_counts, remove_stripes, warn_of_made_up
from diffrecon.scans import Scan

TELLING = 8  # slices from which a stack's axis, its beam's drift and a solver's defaults are found
_SLIGHT_LEAN = math.radians(3)  # into the beam; up to it, opposite views still mirror each other
_PAGANIN = ("delta_beta", "distance", "energy")


@dataclass(frozen=True)
class Treatment:
    """The arguments of ``load_scan`` that concern projections."""

    center: float | None = None
    log: bool = True
    stripes: int | None = None
    values: str | None = None
    axis: str | None = None
    keep_zingers: bool = False
    keep_drift: bool = False
    paganin: Mapping[str, Any] | None = None


@dataclass
class Prepared:
    """A stack that is ready to be read, with all that is settled before its axis is looked for."""

    raw: Projections
    exposures: Exposures
    geometry: Any
    entry: dict[str, Any] | None  # what was said of the geometry, unless it came whole
    grid: Grid | None
    modality: str
    wanted: Treatment
    telling: slice  # rows that show the object
    notes: list[str]
    guesses: Guesses

    @property
    def sized(self) -> bool:
        return "spacing" not in self.guesses.values or "spacing" in self.raw.geometry


def prepared(raw: Projections, sections: dict[str, Any], wanted: Treatment) -> Prepared:
    """``sections`` are those of a geometry file, whose geometry may be built already."""
    if len(raw.data.shape) < 2 or 0 in raw.data.shape:
        raise ValueError(f"the data must be (views, bins) or (views, rows, bins), got shape {raw.data.shape}")
    notes, guesses, geometry, entry = list(raw.notes), Guesses(), sections["geometry"], None
    check_angles_known(raw, geometry)
    is_ct = sections.get("modality", "ct") == "ct"
    raw = upright(raw, geometry if is_ct else None, wanted.axis, wanted.center is not None, guesses)
    if isinstance(geometry, dict):
        entry = stated_entry(raw := in_likely_unit(raw, geometry, guesses), geometry, guesses)
        geometry = fitted_geometry(entry, raw, guesses)
    modality = sections.get("modality") or geometry.modality
    values = _values(raw, wanted, modality, notes, guesses)
    if not wanted.log and values.kind != "counts":
        raise ValueError("counts need flats, and it has none; pass flats")
    exposures = exposures_of(raw, values, not wanted.keep_zingers)
    telling = telling_rows(raw, values, TELLING) if len(raw.data.shape) > 2 and raw.data.shape[1] > TELLING else ALL
    if exposures.beam is not None and exposures.beam.ndim < len(raw.data.shape):
        _follow_beam(raw, exposures, telling, wanted.keep_drift, notes)
    grid = sections.get("grid") or raw.grid
    stack = Prepared(raw, exposures, geometry, entry, grid, modality, wanted, telling, notes, guesses)
    if wanted.paganin is not None:
        if len(raw.data.shape) != 3 or not wanted.log:
            raise ValueError("`paganin` needs frames with rows and columns, and gives line integrals, not counts")
        exposures.propagation = _propagation(wanted.paganin, geometry, raw.row_spacing, stack.sized, notes)
    return stack


def _follow_beam(raw: Projections, exposures: Exposures, rows: slice, keep_drift: bool, notes: list[str]) -> None:
    profiles = profiles_of(replace(exposures), rows)
    gains, source = gains_from_air(profiles), "the air beside the object"
    if gains is None:
        gains, source = gains_from_flats(raw, exposures, rows), "the flats"
    if gains is not None and (gains != 1).any() and not keep_drift:
        exposures.gains = gains
        notes.append(f"followed the beam's intensity, {gains.min():.3f} to {gains.max():.3f}, by {source}")
    if (lost := profiles.isnan().all(1)).any():  # whose readings then count as dead
        exposures.gains = torch.where(lost, torch.nan, 1.0 if exposures.gains is None else exposures.gains)


def to_scan(stack: Prepared, rows: slice | None = None) -> Scan:
    geometry, wanted, shape = stack.geometry, stack.wanted, stack.raw.data.shape
    stacked = geometry.modality == "ct" and len(geometry.shape) == 2 and len(shape) == 3
    if rows is not None and not (stacked and traits_of(geometry).parallel):
        raise ValueError(
            f"only a parallel-beam stack can be read by rows, got {type(geometry).__name__} data of shape {shape}"
        )
    exposures, blank, weights = replace(stack.exposures), None, None
    if wanted.log:
        data, weights = exposures.lines_and_counts(ALL, rows or ALL)
    else:
        data, blank = exposures.counts_and_blank(ALL, rows or ALL)
    if stacked:
        data = data.movedim(0, -2).contiguous()
        blank, weights = (None if part is None else part.movedim(0, -2) for part in (blank, weights))
    check_shape(geometry, data.shape)
    _checks.finite("the data", data)
    notes, guesses = [*stack.notes, *accounted(exposures)], copy.deepcopy(stack.guesses)
    if wanted.stripes:
        data = _without_stripes(data, -len(geometry.shape), wanted, notes)
    lines = data if blank is None else logged_counts(data, blank)
    entry = stack.entry if stack.modality == "ct" else None
    geometry = _centred(geometry, lines, wanted.center, entry, guesses, stack.raw)
    notes += guesses.reasons.values()
    if stack.modality == "ct":
        notes += _beyond_the_scan(lines, geometry)
    grid = stack.grid or holding_grid(lines, geometry)
    pitch = (stack.raw.row_spacing or grid.spacing[-1]) if stacked else None
    known: Any = {"blank": blank, "weights": weights, "slice_spacing": pitch, "sized": stack.sized}
    return Scan(data, geometry, grid, stack.modality, notes=notes, guesses=guesses.values, **known)


def check_shape(geometry: Any, shape: tuple[int, ...]) -> None:
    if shape[-len(geometry.shape) :] != geometry.shape or 0 in shape:
        raise ValueError(
            f"the geometry has shape {geometry.shape}, views first, but the data have shape {tuple(shape)}"
        )


def accounted(exposures: Exposures) -> list[str]:
    """A note of the zingers, and perhaps a warning of the dead readings, among all that was read."""
    warn_of_made_up(exposures.made_up / max(exposures.readings, 1))
    return ["removed zingers, which are single bright pixels (`keep_zingers`)"] * bool(exposures.specks)


def treated(scan: Scan, wanted: Treatment) -> Scan:
    """A finished scan, with another axis, without its stripes, and with its phase retrieved."""
    for name in ("stripes", "center", "paganin"):
        if getattr(wanted, name) is not None and scan.modality != "ct":
            raise ValueError(f"it is a {scan.modality.upper()} scan, so leave out `{name}`")
    views_axis = -len(scan.geometry.shape)
    if wanted.paganin is not None:
        if scan.data.ndim < 3 or scan.blank is not None:
            raise ValueError("`paganin` needs line integrals with rows and columns")
        spread = _propagation(wanted.paganin, scan.geometry, scan.slice_spacing, scan.sized, scan.notes)
        frames = spread.retrieved(scan.data.movedim(views_axis, 0)).movedim(0, views_axis)
        scan = replace(scan, data=frames.contiguous(), weights=None)
    if wanted.stripes:
        wanted = replace(wanted, log=scan.blank is None)
        scan = replace(scan, data=_without_stripes(scan.data, views_axis, wanted, scan.notes))
    if wanted.center is None:
        return scan
    return replace(scan, geometry=_centred(scan.geometry, scan.data, wanted.center, None, Guesses(), None))


def _propagation(given: Any, geometry: Any, row_spacing: float | None, sized: bool, notes: list[str]) -> Propagation:
    """A cone's fringes are those of a parallel beam, with all lengths divided by the magnification."""
    if not isinstance(given, Mapping):
        raise ValueError(f"`paganin` must hold {', '.join(_PAGANIN)}, got {given!r}")
    _config.check_keys("`paganin`", dict(given), _PAGANIN, _PAGANIN)
    if not sized or not hasattr(geometry, "spacing"):
        raise ValueError("`paganin` needs the size of a pixel; give `spacing` in mm")
    shrinking = getattr(geometry, "source_to_origin", 1) / getattr(geometry, "source_to_detector", 1)
    steps = geometry.spacing if traits_of(geometry).panel else (row_spacing or geometry.spacing, geometry.spacing)
    distance = _checks.positive("distance (in mm)", given["distance"]) * shrinking
    found = Propagation(tuple(step * shrinking for step in steps), given["delta_beta"], distance, given["energy"])
    notes.append(f"retrieved the phase with Paganin's filter, which reaches over {found.reach(1)} pixels")
    return found


def _values(raw: Projections, wanted: Treatment, modality: str, notes: list[str], guesses: Guesses) -> Values:
    if modality != "ct" and raw.flats is None:
        if raw.darks is not None or wanted.values not in (None, "counts"):
            raise ValueError(f"{modality.upper()} data are taken as they are, so leave out darks and values")
        return Values("integrals", "")
    values = judge(raw, wanted.values)
    if values.is_guess:
        guesses.take("values", values.kind, values.note)
    else:
        notes.append(values.note if wanted.log or raw.flats is None else "kept the counts, with the flats as the blank")
    return values


def _without_stripes(data: Tensor, views_axis: int, wanted: Treatment, notes: list[str]) -> Tensor:
    if not wanted.log:
        raise ValueError("stripes are removed from line integrals, not from counts; leave one of the two out")
    notes.append(f"removed stripes with a median over {wanted.stripes} bins")
    return remove_stripes(data.movedim(views_axis, -2), _checks.integer("`stripes`", wanted.stripes, 3)).movedim(
        -2, views_axis
    )


def _centred(
    geometry: Any, y: Tensor, center: float | None, entry: Any, guesses: Guesses, raw: Projections | None
) -> Any:
    if not traits_of(geometry).axis and not hides_its_axis(geometry):
        if center is not None:
            raise ValueError(f"center is for CT, got a {type(geometry).__name__}")
        return geometry
    is_given = center is not None or entry is None or gives_axis(entry)
    if entry is not None and is_given and not hides_its_axis(geometry):
        if entry.keys() >= {"type", "angles"}:
            check_angles(geometry, y)
        else:
            geometry = with_found_angles(geometry, y, "angles" not in entry, guesses)
    if center is not None:
        last = geometry.shape[-1] - 1
        return with_axis(geometry, _checks.number("center (a column index)", center, 0, last, closed=True))
    if entry is None or is_given:
        return geometry
    stated = None if raw is None else raw.axis_column
    if traits_of(geometry).axis and 0 < abs(getattr(geometry, "laminography", 0)) < _SLIGHT_LEAN:
        level = copy.copy(geometry)
        level.laminography = 0.0
        found = _centred(level, y, None, entry, guesses, raw)
        found.laminography = geometry.laminography
        return found
    if hides_its_axis(geometry) and stated is not None:
        return with_axis(geometry, stated)
    if hides_its_axis(geometry):
        guesses.take("center", (geometry.shape[-1] - 1) / 2, "took the rotation axis to fall on the middle column")
        return geometry
    if raw is not None and "tilt" in raw.geometry and entry["tilt"] == raw.geometry["tilt"]:
        geometry = with_confirmed_tilt(geometry if stated is None else with_axis(geometry, stated), y, guesses)
    return with_found_axis(geometry, y, "angles" not in entry, guesses, stated)


def _beyond_the_scan(y: Tensor, geometry: Any) -> list[str]:
    notes = []
    if is_truncated(y, geometry):
        notes.append("the views are truncated: the object is wider than what the scan sees from all sides")
    if is_long(y, geometry):
        notes.append("the object is longer than the scan")
    return notes
