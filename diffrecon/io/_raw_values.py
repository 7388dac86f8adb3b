"""Whether a stack holds counts, transmission or line integrals, and the way from each to line integrals."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.io._frames import ALL, Frames, Projections
from diffrecon.preprocessing import flat_field

KINDS = ("counts", "transmission", "integrals")
_SAMPLED, _FEWEST_VIEWS = 1 << 22, 8  # values and views that a stack is judged by
_COUNTED = 20  # no line integral per mm is this large
_NEAR_ONE = 0.15  # by which normalised air may differ from one, through drift and noise
_BRIGHT, _DARK = 0.8, 0.03  # of the brightest values: air among intensities, and air among line integrals
_STEADY = 0.1  # of a usual bin's variance over the views, which air stays below
_BLOCKS = 32  # into which a view's bins are averaged, so that single pixels and thin parts do not count
_HALO = 3  # rows beside a slab, from which a dead row at its edge is interpolated


@dataclass(frozen=True)
class Values:
    """What a whole stack holds. ``open_beam`` stands in where there are no flats."""

    kind: str
    note: str
    open_beam: float | None = None


def _sample(raw: Projections) -> Tensor:
    """A few views with all their rows, so that every slab is judged alike."""
    count = max(_SAMPLED // math.prod(raw.data.shape[1:]), _FEWEST_VIEWS)
    return raw.data.load("the data", frames=slice(None, None, math.ceil(raw.data.shape[0] / count)))


def _reference(name: str, frames: Frames | None, data: Frames, rows: slice) -> Tensor | None:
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
        return Values(stated, f"took the data as transmission, with air at 1, and took the logarithm{unused}", 1.0)
    if raw.flats is not None:
        return Values("counts", f"normalised by the {' and '.join(given)} and took the logarithm")
    sample = _sample(raw)
    if (darks := _reference("darks", raw.darks, raw.data, ALL)) is not None:
        sample, stated = sample - darks.nanmean(0), "counts"
    return _without_flats(sample.reshape(len(sample), -1, sample.shape[-1]).nan_to_num(0, 0, 0), stated)


def _without_flats(sample: Tensor, stated: str | None) -> Values:
    look = _Look(sample)
    kind = stated or look.kind()
    if look.is_unsure:
        _checks.warn(f"no edge of the detector shows plain air, so it is a guess that these are {kind}; give values")
    other = "; if that is wrong, give values" if stated is None else ""
    if kind == "integrals":
        return Values(kind, f"found no flats, so took the data as line integrals{other}")
    if kind == "transmission":
        note = f"found no flats, and took the data as transmission, with air at 1, and took the logarithm{other}"
        return Values(kind, note, 1.0)
    if not look.air > 0:
        raise ValueError("counts without flats must be bright at an edge of the detector, and are not; pass flats")
    if not look.shows_air():
        _checks.warn(
            "the counts have no flats and seem truncated, with no air at the detector's edge, so the image's values "
            "will be too low; pass flats"
        )
    note = f"found no flats, so took the data as counts, and the level at the detector's edge, {look.air:g}, as air"
    return Values(kind, note + other, look.air)


class _Look:
    """What the edges of the detector show beside its middle, in the rows that hold the object."""

    def __init__(self, sample: Tensor) -> None:
        spread = sample.std(-1, correction=0).mean(0)
        self.values = values = sample[:, spread >= 0.5 * spread.max()]
        self.order = sorted((0, -1), key=lambda end: float(values[..., end].median()))  # the dimmer end first
        self.ends = [values[..., end] for end in self.order]
        self.dim, self.bright = (float(end.median()) for end in self.ends)
        ranked = values.flatten()[:: max(values.numel() // (1 << 20), 1)].sort().values
        self.low, self.top = (float(ranked[round(share * (len(ranked) - 1))]) for share in (0.02, 0.98))
        self.is_unsure = False
        self.both_bright = self.dim >= _BRIGHT * self.bright
        self.air = float(sample[..., [0, -1]].median()) if self.both_bright else self.bright

    def kind(self) -> str:
        shaded = self.low < self.bright - 0.01 * abs(self.bright) and float(self.values.mean()) < self.bright
        peaks_at_edge = self.bright >= max(_BRIGHT * float(self._profile(_BLOCKS).max()), self.top / 2) > 0
        if not (shaded and peaks_at_edge) or self.low < -_DARK * self.top:
            return "integrals"  # they peak inside the object, and intensities beside it
        if not self.both_bright and not self._bright_end_is_outer():
            return "integrals"
        if self.top <= 1 + _NEAR_ONE:
            return "transmission"
        return "counts" if self.top > _COUNTED or (self.both_bright and self.shows_air()) else "integrals"

    def _bright_end_is_outer(self) -> bool:
        """One end lies deep in the object's shadow, as in half acquisition. Is that the dim one?"""
        if abs(self.dim) <= _DARK * self.top and float((self.ends[0] <= 0).float().mean()) > 0.2:
            return False
        # Air stays as it is while the object turns. What neighbouring bins share of their changes is not noise.
        swings = self.values - self.values.mean(0)
        shared = (swings[..., 1:] * swings[..., :-1]).mean((0, 1)).abs()
        dim_is_steady, bright_is_steady = (bool(shared[end] < _STEADY * shared.median()) for end in self.order)
        if dim_is_steady != bright_is_steady:
            return bright_is_steady
        profile = self._profile(_BLOCKS)
        steps, upper = profile.diff().abs(), profile[1:] + profile[:-1] > self.bright + self.dim
        is_whole = self.top > _COUNTED and bool((self.values == self.values.round()).all())
        votes = [
            bool((steps * upper).max() > (steps * ~upper).max()),  # a shadow is steepest at its rim
            float(profile.mean()) < (self.bright + self.dim) / 2,  # and most of it is nearly as deep as its middle
            is_whole or abs(self.bright - 1) < _NEAR_ONE / 3,
        ]
        self.is_unsure = votes[0] != votes[1] and not votes[2]
        return sum(votes) >= 2

    def shows_air(self) -> bool:
        """Whether the bright end is level, and does not darken from the first bin on as the object's shadow does."""
        profile = self._profile(2 * _BLOCKS)
        if len(profile) < 3:
            return True
        first, second = -profile[:3].diff()
        return bool(first < (profile[0] - profile.min()) / len(profile) or first < 0.8 * second)

    def _profile(self, blocks: int) -> Tensor:
        """The mean view, from its bright end on, in at most this many blocks of bins."""
        mean = self.values.mean((0, 1))
        mean = mean if mean[0] >= mean[-1] else mean.flip(0)
        return torch.stack([block.mean() for block in mean.tensor_split(min(blocks, len(mean)))])


def corrected(raw: Projections, values: Values, rows: slice, log: bool) -> tuple[Tensor, Tensor | None]:
    """Line integrals; or without ``log``, the counts and the blank."""
    if not log and values.kind != "counts":
        raise ValueError("counts need flats, and it has none; pass flats")
    if values.kind == "integrals":
        return raw.data.load("the data", rows), None
    wider, kept = _with_halo(rows, raw.data.shape)
    data = raw.data.load("the data", wider)
    flats, darks = None, None
    if values.kind == "counts":
        flats, darks = (_reference(name, getattr(raw, name), raw.data, wider) for name in ("flats", "darks"))
    dark = data.new_zeros(()) if darks is None else darks.nanmean(0)
    if flats is None:
        flats = (dark + (values.open_beam or 1.0)).expand(1, *data.shape[1:])
    # A PET scanner measures a blank for every view, and a CT scanner a few frames for all.
    per_view = flats.shape == data.shape and data.ndim == 2
    if not log:
        blank = flats if per_view else flats.nanmean(0).expand(data.shape)
        return (data - dark).clamp_min(0)[:, kept], (blank - dark).clamp_min(0)[:, kept]
    lines = flat_field((data - dark)[None], flats - dark)[0] if per_view else flat_field(data, flats, darks)
    if lines[:: max(len(lines) // _FEWEST_VIEWS, 1)].min() > math.log(100):
        _checks.warn(
            "no ray is a hundredth as bright as the flats; if the data are normalised already, give values as "
            "'transmission' or 'integrals'"
        )
    return lines[:, kept], None


def _with_halo(rows: slice, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows to read, and where among them the wanted ones are."""
    start, stop, step = rows.indices(shape[1])
    if len(shape) < 3 or step != 1 or start >= stop:
        return rows, ALL
    first = max(start - _HALO, 0)
    return slice(first, stop + _HALO), slice(start - first, stop - first)


def telling_rows(raw: Projections, values: Values, count: int) -> slice:
    """The middle rows of a stack, or if they show little of the object, those that show the most."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # each slab reports its own dead pixels
        lines, _ = corrected(replace(raw, data=Frames.of(_sample(raw))), values, ALL, log=True)
    spread, middle = torch.nan_to_num(lines.std(-1).mean(0)), lines.shape[1] // 2
    centre = middle if spread[middle] >= 0.3 * spread.max() else int(spread.argmax())
    first = max(min(centre - (count + 1) // 2, len(spread) - count), 0)
    return slice(first, first + count)
