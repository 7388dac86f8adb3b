"""Which way the rotation axis runs in the frames."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon.io.ct.projections import Projections, Stack
from diffrecon.io.guesses.record import Guesses
from diffrecon.io.guesses.values import rough_lines

AXES = ("vertical", "horizontal")
_FEWEST, _FEWEST_VIEWS = 16, 8  # rows and columns, and views, from which the two directions can be compared
_CLEARLY = 3.0  # times as much as the columns' sums, by which the rows' must change
_VISIBLE = 0.03  # of the sums' own spread
_CONSERVED = 0.1  # by which the whole frame's sum may change, as through a cone's magnification
_UNTESTED = ("pitch", "laminography", "vectors")  # with these, the rows' sums change about an upright axis too
_ALONG_THE_FILE = ("bins", "offset", "tilt")


def upright(raw: Projections, given: Any, axis: str | None, is_placed: bool, guesses: Guesses) -> Projections:
    """With the axis along the columns. ``is_placed`` says that the user has given its column."""
    if len(raw.data.shape) != 3:
        if axis is not None:
            raise ValueError(f"`axis` is for frames with rows and columns, got data of shape {raw.data.shape}")
        return raw
    raw = raw.each(lambda frames: _as_frames(frames, raw.data))
    if raw.upside_down:
        raw = raw.each(lambda frames: frames.flipped(True, False))
    if axis is None and isinstance(given, dict) and _may_lie(raw, entry := raw.geometry | given) and _lies(raw):
        if is_placed or entry.keys() & _ALONG_THE_FILE or isinstance(entry.get("spacing"), (list, tuple)):
            raise ValueError(
                "the object seems to turn about a horizontal axis, and the geometry takes it for upright; give "
                "`axis=horizontal` with the geometry of the turned frames, or `axis=vertical`"
            )
        axis = "horizontal"
        guesses.take("axis", axis, "turned the frames upright, since the object turns about a horizontal axis")
    if _checks.choice("`axis`", axis or "vertical", AXES) == "vertical":
        return raw
    turned, width = raw.each(Stack.turned), raw.geometry.get("spacing")
    if isinstance(width, list):
        return replace(turned, geometry=raw.geometry | {"spacing": width[::-1]})
    if width and raw.row_spacing:
        return replace(turned, geometry=raw.geometry | {"spacing": raw.row_spacing}, row_spacing=width)
    return turned


def _as_frames(frames: Stack, data: Stack) -> Stack:
    """A single flat or dark may come without an axis that counts it."""
    if frames.shape != data.shape[1:]:
        return frames
    return Stack.of(frames.load("flats and darks").numpy()[None])


def _may_lie(raw: Projections, entry: dict[str, Any]) -> bool:
    views, rows, bins = raw.data.shape
    is_usual = str(entry.get("type", "ConeBeam")).lower() in ("parallelbeam", "conebeam")
    return is_usual and views >= _FEWEST_VIEWS and min(rows, bins) >= _FEWEST and not any(map(entry.get, _UNTESTED))


def _lies(raw: Projections) -> bool:
    """A slice across the axis weighs the same from every side. So the sums along that slice do not change."""
    lines, _ = rough_lines(raw)
    lines = lines - lines.flatten(1)[:, ::7].quantile(0.05, 1)[:, None, None]  # air, however bright the beam was
    rows, columns, totals = lines.mean(2), lines.mean(1), lines.mean((1, 2))
    by_noise = max(lines.shape[1] / lines.shape[2], 1) ** 0.5
    is_whole = totals.std() < _CONSERVED * totals.mean()
    return bool(is_whole and _change(rows) > max(_CLEARLY * by_noise * _change(columns), _VISIBLE * float(rows.std())))


def _change(sums: Tensor) -> float:
    return float((sums - sums.mean(1, keepdim=True)).var(0).mean().sqrt())
