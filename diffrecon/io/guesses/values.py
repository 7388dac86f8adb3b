"""Whether a stack holds counts, transmission or line integrals, and the way from each to line integrals."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.io.ct.projections import ALL, Projections, Stack
from diffrecon.io.guesses.look import Look
from diffrecon.preprocessing import flat_field

KINDS = ("counts", "transmission", "integrals")
_SAMPLED, _FEWEST_VIEWS = 1 << 22, 8  # values and views that a stack is judged by
_FRINGE = 16  # a collimator or a dead column may darken one part in this many, at each edge
_DIMMEST = 0.01  # of the open beam, which some ray exceeds in any but a dense, truncated object
_HALO = 3  # rows beside a slab, from which a dead row at its edge is interpolated


@dataclass(frozen=True)
class Values:
    """What a whole stack holds. ``open_beam`` stands in where there are no flats."""

    kind: str
    note: str
    open_beam: Tensor | float = 1.0
    is_guess: bool = False


def _sample(raw: Projections) -> Tensor:
    """A few views with all their rows, so that every slab is judged alike."""
    count = max(_SAMPLED // math.prod(raw.data.shape[1:]), _FEWEST_VIEWS)
    return raw.data.load("the data", frames=slice(None, None, math.ceil(raw.data.shape[0] / count)))


def _reference(name: str, frames: Stack | None, data: Stack, rows: slice) -> Tensor | None:
    """Flats or darks, also if they are a single frame."""
    if frames is None:
        return None
    if frames.shape == data.shape[1:] and len(data.shape) > 2:
        return frames.load(name)[None, rows]
    if frames.shape[1:] != data.shape[1:]:
        raise ValueError(f"{name} must be frames of shape {tuple(data.shape[1:])}, got {tuple(frames.shape)}")
    return frames.load(name, rows)


def judge(raw: Projections, stated: str | None) -> Values:
    if stated is not None:
        _checks.choice("values", stated, KINDS)
    given = [name for name in ("flats", "darks") if getattr(raw, name) is not None]
    unused = f", and left out the {' and '.join(given)}" if given else ""
    if stated == "integrals":
        return Values(stated, f"took the data as line integrals{unused}")
    if stated == "transmission":
        return Values(stated, f"took the data as transmission, with air at 1, and took the logarithm{unused}")
    if raw.flats is not None:
        if stated is None:
            _check_raw(raw.flats, _sample(raw))
        return Values("counts", f"normalised by the {' and '.join(given)} and took the logarithm")
    sample = _sample(raw)
    if (darks := _reference("darks", raw.darks, raw.data, ALL)) is not None:
        sample, stated = sample - darks.nanmean(0), "counts"
    values = _without_flats(sample.reshape(len(sample), -1, sample.shape[-1]).nan_to_num(0, 0, 0), stated)
    return replace(values, is_guess=stated is None)


def _check_raw(flats: Stack, sample: Tensor) -> None:
    """Files often keep their flats after the data have been divided by them."""
    middle = flats.shape[0] // 2
    beam = flats.load("flats", frames=slice(middle, middle + 1)).nanmedian()
    if 0 < sample.nan_to_num(0, 0, 0).max() < _DIMMEST * beam:
        raise ValueError(
            "no ray is a hundredth as bright as the flats, so the data may be normalised already; give `values` as "
            "transmission, integrals or counts"
        )


def _without_flats(sample: Tensor, stated: str | None) -> Values:
    look, fringe = Look(sample), 0
    if look.kind() == "integrals" and sample.shape[-1] > 2 * _FRINGE:
        inner = Look(sample[..., (width := max(sample.shape[-1] // _FRINGE, 4)) : -width])
        if inner.kind() != "integrals" and inner.has_level_margins() and inner.shows_air():
            look, fringe = inner, width
    kind = stated or look.kind()
    if look.is_unsure and stated is None:
        _checks.warn(f"no edge of the detector shows plain air, so it is a guess that these are {kind}; give `values`")
    other = "; if that is wrong, give `values`" if stated is None else ""
    if kind == "integrals":
        return Values(kind, f"found no flats, so took the data as line integrals{other}")
    if kind == "transmission":
        note = f"found no flats, and took the data as transmission, with air at 1, and took the logarithm{other}"
        return Values(kind, note, _open_beam(1.0, sample, fringe))
    if not look.air > 0:
        raise ValueError("counts without flats must be bright at an edge of the detector, and are not; pass flats")
    if not look.shows_air():
        _checks.warn(
            "the counts have no flats and seem truncated, with no air at the detector's edge, so the image's values "
            "will be too low; give `flats`"
        )
    note = f"found no flats, so took the data as counts, and the level at the detector's edge, {look.air:g}, as air"
    return Values(kind, note + other, _open_beam(look.air, sample, fringe))


def _open_beam(air: float, sample: Tensor, fringe: int) -> Tensor:
    """For each column. Those of a dark fringe see only air, and so are their own flats."""
    beam = sample.mean((0, 1))
    beam[fringe : len(beam) - fringe] = air
    return beam


def corrected(raw: Projections, values: Values, rows: slice, log: bool) -> tuple[Tensor, Any, Any]:
    """The data, the blank and the weights: line integrals with their counts, or without ``log`` counts with a blank."""
    if not log and values.kind != "counts":
        raise ValueError("counts need flats, and it has none; pass flats")
    if values.kind == "integrals":
        return raw.data.load("the data", rows), None, None
    wider, kept = _with_halo(rows, raw.data.shape, _halo(raw, rows))
    data = raw.data.load("the data", wider)
    flats, darks = None, None
    if values.kind == "counts":
        flats, darks = (_reference(name, getattr(raw, name), raw.data, wider) for name in ("flats", "darks"))
    dark = data.new_zeros(()) if darks is None else darks.nanmean(0)
    if flats is None:
        flats = (dark + values.open_beam).expand(1, *data.shape[1:])
    # A PET scanner measures a blank for every view, and a CT scanner a few frames for all.
    per_view = flats.shape == data.shape and data.ndim == 2
    if not log:
        blank = flats if per_view else flats.nanmean(0).expand(data.shape)
        return (data - dark).clamp_min(0)[:, kept], (blank - dark).clamp_min(0)[:, kept], None
    lines = flat_field((data - dark)[None], flats - dark)[0] if per_view else flat_field(data, flats, darks)
    return lines[:, kept], None, (data - dark).nan_to_num_(0, 0, 0).clamp_min_(0)[:, kept]


def _halo(raw: Projections, rows: slice) -> int:
    """Enough rows beside these that most of them work."""
    halo = _HALO
    while rows != ALL and len(raw.data.shape) > 2 and halo < raw.data.shape[1]:
        window = _with_halo(rows, raw.data.shape, halo)[0]
        flats, darks = (_reference(name, getattr(raw, name), raw.data, window) for name in ("flats", "darks"))
        if flats is None:
            break
        beam = (flats.nanmean(0) - (0 if darks is None else darks.nanmean(0))).nanmean(-1)
        if (beam > 0.1 * beam.nan_to_num().max()).float().mean() > 2 / 3:
            break
        halo *= 2
    return halo


def _with_halo(rows: slice, shape: tuple[int, ...], halo: int) -> tuple[slice, slice]:
    """The rows to read, and where among them the wanted ones are."""
    start, stop, step = rows.indices(shape[1])
    if len(shape) < 3 or step != 1 or start >= stop:
        return rows, ALL
    first = max(start - halo, 0)
    return slice(first, stop + halo), slice(start - first, stop - first)


def telling_rows(raw: Projections, values: Values, count: int) -> slice:
    """The middle rows of a stack, or if they show little of the object, those that show the most."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each slab reports its own dead pixels
        lines, *_ = corrected(replace(raw, data=Stack.of(_sample(raw))), values, ALL, log=True)
    spread, middle = torch.nan_to_num(lines.std(-1).mean(0)), lines.shape[1] // 2
    centre = middle if spread[middle] >= 0.3 * spread.max() else int(spread.argmax())
    first = max(min(centre - (count + 1) // 2, len(spread) - count), 0)
    return slice(first, first + count)
