"""How projections without flats look: where they are bright, and whether air is in sight."""

import torch
from torch import Tensor

_COUNTED = 20  # no line integral per mm is this large
_NEAR_ONE = 0.15  # by which normalised air may differ from one, through drift and noise
_BRIGHT, _DARK = 0.8, 0.03  # of the brightest values: air among intensities, and air among line integrals
_STEADY = 0.1  # of a usual bin's variance over the views, which air stays below
_BLOCKS = 32  # into which a view's bins are averaged, so that single pixels and thin parts do not count


class Look:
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
            self.is_unsure |= self.dim > _DARK * self.top and self.top <= 1  # as transmission would be, too
            return "integrals"
        if self.top <= 1 + _NEAR_ONE:
            if self.bright < 1 - _NEAR_ONE and self.shows_air():
                return "counts"
            # Without air, the inside of a dense pipe looks the same as line integrals.
            self.is_unsure |= self.bright < 1 - _NEAR_ONE / 3 and not self.shows_air()
            return "transmission"
        return "counts" if self.top > _COUNTED or (self.has_level_margins() and self.shows_air()) else "integrals"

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

    def has_level_margins(self) -> bool:
        """Whether both edges are plainly air."""
        profile = self._profile(2 * _BLOCKS)
        margins = [float(profile[k]) for k in (0, 1, 2, -3, -2, -1)] if len(profile) > 6 else [0.0]
        return min(margins) > 0.9 * float(profile.max())

    def _profile(self, blocks: int) -> Tensor:
        """The mean view, from its bright end on, in at most this many blocks of bins."""
        mean = self.values.mean((0, 1))
        mean = mean if mean[0] >= mean[-1] else mean.flip(0)
        return torch.stack([block.mean() for block in mean.tensor_split(min(blocks, len(mean)))])
