"""Which way the rotation axis runs in the frames."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.io.ct.projections import Projections, Stack
from diffrecon.io.guesses.record import Guesses
from diffrecon.io.guesses.values import rough_lines

AXES = ("vertical", "horizontal")
_FEWEST, _FEWEST_VIEWS = 16, 8  # rows and columns, and views, from which the two directions can be compared
_CLEARLY = 3.0  # times as much as the columns' sums, by which the rows' must change
_VISIBLE, _BEYOND_DRIFT = 0.03, 0.15  # of the sums' own spread: without their steady trend, and with it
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
    if not totals.std() < _CONSERVED * totals.mean():
        return False
    # An object that is symmetric about an upright axis, and sinks a little, also changes only the rows' sums.
    time = torch.linspace(-1, 1, len(rows), device="cpu")[:, None]
    swings, size = rows - time * (time * rows).sum(0) / time.square().sum(), float(rows.std())
    turns = _change(swings) > _VISIBLE * size or _change(rows) > _BEYOND_DRIFT * size
    return turns and _change(rows) > _CLEARLY * _change(columns)


def _change(sums: Tensor) -> float:
    """Over the views. What neighbours share of it is not noise."""
    changes = sums - sums.mean(1, keepdim=True)
    changes = changes - changes.mean(0)
    return float((changes[:, 1:] * changes[:, :-1]).mean().abs().sqrt())
