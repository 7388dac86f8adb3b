"""From a stack of projections to a scan."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.geometry._base import with_axis
from diffrecon.geometry._geometry import traits_of
from diffrecon.io._files import check_size
from diffrecon.io._geometry import fitted_geometry
from diffrecon.io._types import Scan
from diffrecon.preprocessing import find_center, flat_field, remove_stripes
from diffrecon.preprocessing._flat_field import logged_counts


@dataclass(frozen=True)
class Frames:
    """``(frames, rows, bins)``, or ``(frames, bins)``, of which only the rows asked for are read."""

    shape: tuple[int, ...]
    read: Callable[[slice], Any]

    @staticmethod
    def of(array: Any) -> "Frames":
        return Frames(array.shape, lambda rows: array[:, rows] if array.ndim > 2 else array[()])

    def load(self, name: str, rows: slice) -> Tensor:
        check_size(name, (self.shape[0], len(range(self.shape[1])[rows]), *self.shape[2:]), 16)
        values = as_tensor(name, self.read(rows))
        if values.is_complex():
            raise ValueError(f"{name} must be real, got complex values")
        return values.float()


@dataclass
class Projections:
    """What a file holds, before any correction. ``geometry`` is what it says of that, as in a geometry file."""

    data: Frames
    flats: Frames | None = None
    darks: Frames | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    row_spacing: float | None = None
    grid: Grid | None = None
    notes: list[str] = field(default_factory=list)


def _reference(name: str, frames: Frames, data: Frames, rows: slice) -> Tensor:
    """Flats or darks, also if they are a single frame."""
    if frames.shape == data.shape[1:] and len(data.shape) > 2:
        return frames.load(name, slice(None))[None, rows]
    return frames.load(name, rows)


def _corrected(
    raw: Projections, rows: slice, log: bool, emission: bool, notes: list[str]
) -> tuple[Tensor, Tensor | None]:
    """Line integrals; or without ``log``, the counts and the blank."""
    data = raw.data.load("the data", rows)
    flats, darks = (
        None if f is None else _reference(n, f, raw.data, rows) for n, f in (("flats", raw.flats), ("darks", raw.darks))
    )
    if flats is None and not emission and data.ndim <= 3 and data.min() >= 0 and data.max() > 20:
        air = data[..., [0, -1]].median()
        if air > 1.05 * data.mean():  # the edges are brighter than the object
            flats = air.expand(data.shape[1:])
            notes.append(f"found no flats, so took the level at the detector's edges, {air:g}, as the open beam")
    if flats is None:
        if not log:
            raise ValueError("counts need flats, and it has none; pass flats")
        notes += [] if emission else ["found no flats, so took the data as line integrals"]
        return data, None
    dark = 0 if darks is None else darks.reshape(-1, *data.shape[1:]).mean(0)
    # A PET scanner measures a blank for every view, and a CT scanner a few frames for all.
    per_view = flats.shape == data.shape and data.ndim == 2
    if not log:
        blank = flats if per_view else flats.reshape(-1, *data.shape[1:]).mean(0).expand(data.shape)
        return (data - dark).clamp_min(0), (blank - dark).clamp_min(0)
    notes.append(f"normalised by the flats{'' if darks is None else ' and darks'} and took the logarithm")
    return flat_field((data - dark)[None], flats - dark)[0] if per_view else flat_field(data, flats, darks), None


def _centred(geometry: Any, data: Tensor, center: float | None, search: bool, notes: list[str]) -> Any:
    if not traits_of(geometry).axis:
        if center is not None:
            raise ValueError(f"center is for CT, got a {type(geometry).__name__}")
        return geometry
    if center is None and search and traits_of(geometry).parallel:
        try:
            center = find_center(data, geometry.angles)
            notes.append(f"found the rotation axis at column {center:.2f}")
        except ValueError as error:
            notes.append(f"took the detector's middle as the rotation axis ({error})")
    if center is None:
        return geometry
    return with_axis(
        geometry, _checks.number("center (a column index)", center, 0, geometry.shape[-1] - 1, closed=True)
    )


def to_scan(
    raw: Projections, given: Any, center: float | None, rows: slice | None, log: bool, stripes: int | None
) -> Scan:
    """``given`` is a geometry, or the sections of a geometry file."""
    if len(raw.data.shape) < 2 or 0 in raw.data.shape:
        raise ValueError(f"the data must be (views, bins) or (views, rows, bins), got shape {raw.data.shape}")
    notes, sections = list(raw.notes), given if isinstance(given, dict) else {"geometry": given}
    geometry, entry = sections["geometry"], {"offset": None}
    if isinstance(geometry, dict):
        entry = raw.geometry | geometry
        geometry = fitted_geometry(entry, raw.data.shape, notes)
    modality = sections.get("modality") or geometry.modality
    stacked = geometry.modality == "ct" and len(geometry.shape) == 2 and len(raw.data.shape) == 3
    if rows is not None and not (stacked and traits_of(geometry).parallel):
        raise ValueError(
            f"only a parallel-beam stack can be read by rows, got {type(geometry).__name__} data of shape "
            f"{raw.data.shape}"
        )
    data, blank = _corrected(raw, rows or slice(None), log, modality != "ct", notes)
    if stacked:
        data, blank = data.movedim(0, -2).contiguous(), None if blank is None else blank.movedim(0, -2)
    if data.shape[-len(geometry.shape) :] != geometry.shape or not data.numel():
        raise ValueError(
            f"the geometry has shape {geometry.shape}, views first, but the data have shape {tuple(data.shape)}"
        )
    _checks.finite("the data", data)
    if stripes:
        if not log:
            raise ValueError("stripes are removed from line integrals, not from counts; leave one of the two out")
        axis = -len(geometry.shape)
        data = remove_stripes(data.movedim(axis, -2), stripes).movedim(-2, axis)
        notes.append(f"removed stripes with a median over {stripes} bins")
    lines = data if blank is None else logged_counts(data, blank)
    geometry = _centred(geometry, lines, center, "offset" not in entry and modality == "ct", notes)
    grid = sections.get("grid") or raw.grid or geometry.default_grid()
    pitch = (raw.row_spacing or grid.spacing[-1]) if stacked else None
    return Scan(data, geometry, grid, modality, blank=blank, slice_spacing=pitch, notes=notes)
