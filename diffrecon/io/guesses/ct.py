"""From a stack of projections to a scan."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import hides_its_axis, holding_grid, is_long, is_truncated, traits_of, with_axis
from diffrecon.io.ct.projections import ALL, Projections
from diffrecon.io.guesses.axis import check_angles, with_found_angles, with_found_axis
from diffrecon.io.guesses.geometry import fitted_geometry, gives_axis, in_likely_unit, stated_entry
from diffrecon.io.guesses.record import Guesses
from diffrecon.io.guesses.values import Values, corrected, judge
from diffrecon.preprocessing import logged_counts, remove_stripes
from diffrecon.scans import Scan


@dataclass(frozen=True)
class Treatment:
    """The arguments of ``load_scan`` that concern projections."""

    center: float | None = None
    rows: slice | None = None
    log: bool = True
    stripes: int | None = None
    values: str | Values | None = None


def to_scan(raw: Projections, sections: dict[str, Any], wanted: Treatment) -> Scan:
    """``sections`` are those of a geometry file, whose geometry may be built already."""
    if len(raw.data.shape) < 2 or 0 in raw.data.shape:
        raise ValueError(f"the data must be (views, bins) or (views, rows, bins), got shape {raw.data.shape}")
    notes, guesses, geometry, entry = list(raw.notes), Guesses(), sections["geometry"], None
    if isinstance(geometry, dict):
        entry = stated_entry(raw := in_likely_unit(raw, geometry, guesses), geometry, guesses)
        geometry = fitted_geometry(entry, raw, guesses)
    modality = sections.get("modality") or geometry.modality
    stacked = geometry.modality == "ct" and len(geometry.shape) == 2 and len(raw.data.shape) == 3
    if wanted.rows is not None and not (stacked and traits_of(geometry).parallel):
        raise ValueError(
            f"only a parallel-beam stack can be read by rows, got {type(geometry).__name__} data of shape "
            f"{raw.data.shape}"
        )
    data, blank, weights = corrected(
        raw, _values(raw, wanted, modality, notes, guesses), wanted.rows or ALL, wanted.log
    )
    if stacked:
        data = data.movedim(0, -2).contiguous()
        blank, weights = (None if part is None else part.movedim(0, -2) for part in (blank, weights))
    if data.shape[-len(geometry.shape) :] != geometry.shape or not data.numel():
        raise ValueError(
            f"the geometry has shape {geometry.shape}, views first, but the data have shape {tuple(data.shape)}"
        )
    _checks.finite("the data", data)
    if wanted.stripes:
        data = _without_stripes(data, -len(geometry.shape), wanted, notes)
    lines = data if blank is None else logged_counts(data, blank)
    geometry = _centred(geometry, lines, wanted.center, entry if modality == "ct" else None, guesses)
    notes += guesses.reasons.values()
    if modality == "ct":
        notes += _beyond_the_scan(lines, geometry)
    grid = sections.get("grid") or raw.grid or holding_grid(lines, geometry)
    pitch = (raw.row_spacing or grid.spacing[-1]) if stacked else None
    sized = "spacing" not in guesses.values or "spacing" in raw.geometry
    known: Any = {"blank": blank, "weights": weights, "slice_spacing": pitch, "sized": sized}
    return Scan(data, geometry, grid, modality, notes=notes, guesses=guesses.values, **known)


def treated(scan: Scan, center: float | None, stripes: int | None) -> Scan:
    """A finished scan, with another axis and without its stripes."""
    if (center is not None or stripes) and scan.modality != "ct":
        raise ValueError(f"it is a {scan.modality.upper()} scan, so leave out `{'stripes' if stripes else 'center'}`")
    if stripes:
        wanted = Treatment(log=scan.blank is None, stripes=stripes)
        scan = replace(scan, data=_without_stripes(scan.data, -len(scan.geometry.shape), wanted, scan.notes))
    return (
        scan if center is None else replace(scan, geometry=_centred(scan.geometry, scan.data, center, None, Guesses()))
    )


def _values(raw: Projections, wanted: Treatment, modality: str, notes: list[str], guesses: Guesses) -> Values:
    stated = wanted.values
    if modality != "ct" and raw.flats is None:
        if raw.darks is not None or stated not in (None, "counts"):
            raise ValueError(f"{modality.upper()} data are taken as they are, so leave out darks and values")
        return Values("integrals", "")
    values = stated if isinstance(stated, Values) else judge(raw, stated)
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


def _centred(geometry: Any, y: Tensor, center: float | None, entry: dict[str, Any] | None, guesses: Guesses) -> Any:
    """``entry`` is what was said of the geometry, unless it came whole."""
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
    if hides_its_axis(geometry):
        guesses.take("center", (geometry.shape[-1] - 1) / 2, "took the rotation axis to fall on the middle column")
        return geometry
    return with_found_axis(geometry, y, "angles" not in entry, guesses)


def _beyond_the_scan(y: Tensor, geometry: Any) -> list[str]:
    notes = []
    if is_truncated(y, geometry):
        notes.append("the views are truncated: the object is wider than what the scan sees from all sides")
    if is_long(y, geometry):
        notes.append("the object is longer than the scan")
    return notes
