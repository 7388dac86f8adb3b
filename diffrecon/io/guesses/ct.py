"""From a stack of projections to a scan."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._orbit import with_axis
from diffrecon.geometry.ct.leaning import hides_its_axis
from diffrecon.geometry.ct.truncation import holding_grid, is_long, is_truncated
from diffrecon.io._geometry import fitted_geometry, gives_axis
from diffrecon.io.ct.projections import ALL, Projections
from diffrecon.io.guesses.axis import review_angles, with_found_arc, with_found_axis
from diffrecon.io.guesses.values import Values, corrected, judge
from diffrecon.preprocessing import remove_stripes
from diffrecon.preprocessing._flat_field import logged_counts
from diffrecon.scans._scan import Scan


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
    notes, geometry, entry = list(raw.notes), sections["geometry"], None
    if isinstance(geometry, dict):
        entry = raw.geometry | geometry
        geometry = fitted_geometry(entry, raw.data.shape, notes)
    modality = sections.get("modality") or geometry.modality
    stacked = geometry.modality == "ct" and len(geometry.shape) == 2 and len(raw.data.shape) == 3
    if wanted.rows is not None and not (stacked and traits_of(geometry).parallel):
        raise ValueError(
            f"only a parallel-beam stack can be read by rows, got {type(geometry).__name__} data of shape "
            f"{raw.data.shape}"
        )
    data, blank = corrected(raw, _values(raw, wanted, modality, notes), wanted.rows or ALL, wanted.log)
    if stacked:
        data, blank = data.movedim(0, -2).contiguous(), None if blank is None else blank.movedim(0, -2)
    if data.shape[-len(geometry.shape) :] != geometry.shape or not data.numel():
        raise ValueError(
            f"the geometry has shape {geometry.shape}, views first, but the data have shape {tuple(data.shape)}"
        )
    _checks.finite("the data", data)
    if wanted.stripes:
        data = _without_stripes(data, -len(geometry.shape), wanted, notes)
    lines = data if blank is None else logged_counts(data, blank)
    geometry = _centred(geometry, lines, wanted.center, entry if modality == "ct" else None, notes)
    if modality == "ct":
        notes += _beyond_the_scan(lines, geometry)
    grid = sections.get("grid") or raw.grid or holding_grid(lines, geometry)
    pitch = (raw.row_spacing or grid.spacing[-1]) if stacked else None
    return Scan(data, geometry, grid, modality, blank=blank, slice_spacing=pitch, notes=notes)


def _values(raw: Projections, wanted: Treatment, modality: str, notes: list[str]) -> Values:
    stated = wanted.values
    if modality != "ct" and raw.flats is None:
        if raw.darks is not None or stated not in (None, "counts"):
            raise ValueError(f"{modality.upper()} data are taken as they are, so leave out darks and values")
        return Values("integrals", "")
    values = stated if isinstance(stated, Values) else judge(raw, stated)
    notes.append(values.note if wanted.log or raw.flats is None else "kept the counts, with the flats as the blank")
    return values


def _without_stripes(data: Tensor, views_axis: int, wanted: Treatment, notes: list[str]) -> Tensor:
    if not wanted.log:
        raise ValueError("stripes are removed from line integrals, not from counts; leave one of the two out")
    notes.append(f"removed stripes with a median over {wanted.stripes} bins")
    return remove_stripes(data.movedim(views_axis, -2), wanted.stripes or 0).movedim(-2, views_axis)


def _centred(geometry: Any, y: Tensor, center: float | None, entry: dict[str, Any] | None, notes: list[str]) -> Any:
    """``entry`` is what was said of the geometry, unless it came whole."""
    if not traits_of(geometry).axis and not hides_its_axis(geometry):
        if center is not None:
            raise ValueError(f"center is for CT, got a {type(geometry).__name__}")
        return geometry
    if center is not None:
        if entry is not None and "angles" not in entry and traits_of(geometry).parallel:
            geometry = with_found_arc(geometry, y, notes)
        elif entry is not None and not hides_its_axis(geometry):
            review_angles(geometry, y)
        last = geometry.shape[-1] - 1
        return with_axis(geometry, _checks.number("center (a column index)", center, 0, last, closed=True))
    if entry is None:
        return geometry
    if gives_axis(entry):
        if not hides_its_axis(geometry):
            review_angles(geometry, y)
        return geometry
    if hides_its_axis(geometry):
        notes.append("took the rotation axis to fall on the middle column; if it does not, give center or offset")
        return geometry
    return with_found_axis(geometry, y, "angles" not in entry, notes)


def _beyond_the_scan(y: Tensor, geometry: Any) -> list[str]:
    notes = []
    if is_truncated(y, geometry):
        notes.append(
            "the views are truncated: the object is wider than what the scan sees from all sides (in Python, use "
            "FBP(extend=True), or iterate on scan.object_grid())"
        )
    if is_long(y, geometry):
        notes.append("the object is longer than the scan (in Python, iterate on scan.object_grid())")
    return notes
