"""Whether a stack holds counts, transmission or line integrals, and what stands for its open beam."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.io.ct.exposures import Exposures, check_frames, reference
from diffrecon.io.ct.projections import Projections
from diffrecon.io.guesses.look import Look
from diffrecon.preprocessing import working

KINDS = ("counts", "transmission", "integrals")
_SAMPLED, _FEWEST_VIEWS = 1 << 22, 8  # values and views that a stack is judged by
_FRINGE = 16  # a collimator or a dead column may darken one part in this many, at each edge
_DIMMEST = 0.01  # of the open beam, which some ray exceeds in any but a dense, truncated object


@dataclass(frozen=True)
class Values:
    """What a whole stack holds. ``open_beam`` stands in where there are no flats."""

    kind: str
    note: str
    open_beam: Tensor | float = 1.0
    is_guess: bool = False


def _row_step(raw: Projections) -> int:
    """Of large frames, only every so many rows are looked at."""
    return math.ceil(_FEWEST_VIEWS * math.prod(raw.data.shape[1:]) / _SAMPLED) if len(raw.data.shape) > 2 else 1


def _sample(raw: Projections) -> Tensor:
    """A few views from top to bottom, so that every slab is judged alike."""
    count = max(_SAMPLED // math.prod(raw.data.shape[1:]), _FEWEST_VIEWS)
    views = slice(None, None, math.ceil(raw.data.shape[0] / count))
    return raw.data.load("the data", slice(None, None, _row_step(raw)), views)


def _sampled_reference(name: str, raw: Projections) -> Tensor | None:
    """The middle flat or dark, at the sample's rows."""
    if (frames := getattr(raw, name)) is None:
        return None
    check_frames(name, frames, raw.data)
    middle = frames.shape[0] // 2
    return frames.load(name, slice(None, None, _row_step(raw)), slice(middle, middle + 1))[0]


def rough_lines(raw: Projections, stated: str | None = None) -> tuple[Tensor, int]:
    """The sample's line integrals without any finer correction, and the step between its rows."""
    sample, (flat, dark) = _sample(raw), (_sampled_reference(name, raw) for name in ("flats", "darks"))
    if (stated or ("counts" if flat is not None else Look(sample.nan_to_num(0, 0, 0)).kind())) == "integrals":
        return sample.nan_to_num(0, 0, 0), _row_step(raw)
    dark = sample.new_zeros(()) if dark is None else dark
    beam = sample.nan_to_num(0, 0, 0).max() if flat is None or stated == "transmission" else flat - dark
    return (beam / (sample - dark)).log().nan_to_num(0, 0, 0), _row_step(raw)


def judge(raw: Projections, stated: str | None) -> Values:
    if stated is not None:
        _checks.choice("values", stated, KINDS)
    given = [name for name in ("flats", "darks") if getattr(raw, name) is not None]
    unused = f", and left out the {' and '.join(given)}" if given else ""
    if stated == "integrals":
        return Values(stated, f"took the data as line integrals{unused}")
    if stated == "transmission":
        return Values(stated, f"took the data as transmission, with air at 1, and took the logarithm{unused}")
    if (flat := _sampled_reference("flats", raw)) is not None:
        if stated is None:
            _check_raw(flat, _sample(raw))
        return Values("counts", f"normalised by the {' and '.join(given)} and took the logarithm")
    if raw.white is not None and raw.darks is None:
        return Values("counts", f"divided by the white level, {raw.white:g}, and took the logarithm", raw.white)
    sample = _sample(raw)
    if (dark := _sampled_reference("darks", raw)) is not None:
        sample, stated = sample - dark, "counts"
    values = _without_flats(sample.reshape(len(sample), -1, sample.shape[-1]).nan_to_num(0, 0, 0), stated)
    return replace(values, is_guess=stated is None)


def _check_raw(flat: Tensor, sample: Tensor) -> None:
    """Files often keep their flats after the data have been divided by them."""
    if 0 < sample.nan_to_num(0, 0, 0).max() < _DIMMEST * flat.nanmedian():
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


def exposures_of(raw: Projections, values: Values, zingers: bool) -> Exposures:
    if values.kind == "integrals":
        return Exposures(raw.data)
    flats, darks = (raw.flats, raw.darks) if values.kind == "counts" else (None, None)
    dark = None if darks is None else reference("darks", darks, raw.data, zingers)
    if flats is None:
        beam = torch.as_tensor(values.open_beam, dtype=torch.float32, device="cpu").expand(raw.data.shape[1:])
        return Exposures(raw.data, working(beam), dark, zingers=zingers)
    # A PET scanner measures a blank for every view, and a CT scanner a few frames for all.
    per_view = flats.shape == raw.data.shape and len(flats.shape) == 2
    flat = flats.load("flats") if per_view else reference("flats", flats, raw.data, zingers)
    return Exposures(raw.data, working(flat if dark is None else flat - dark), dark, zingers=zingers and not per_view)


def telling_rows(raw: Projections, values: Values, count: int) -> slice:
    """The middle rows of a stack, or if they show little of the object, those that show the most."""
    lines, step = rough_lines(raw, values.kind)
    spread, middle = torch.nan_to_num(lines.flatten(2).std(-1).mean(0)), lines.shape[1] // 2
    centre = raw.data.shape[1] // 2 if spread[middle] >= 0.3 * spread.max() else step * int(spread.argmax())
    first = max(min(centre - (count + 1) // 2, raw.data.shape[1] - count), 0)
    return slice(first, first + count)
