"""A stack with its flats and darks, which is read and corrected a few views at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon._kernels.chunks import split_views
from diffrecon._tensors import as_tensor
from diffrecon.io.ct.projections import ALL, Stack
from diffrecon.preprocessing import REACH, Propagation, calm_mean, line_integrals, remove_zingers

PIECE, FEWEST_VIEWS = 1 << 20, 4  # values and views that are corrected at once; a zinger's test needs their neighbours


def check_frames(name: str, frames: Stack, data: Stack) -> None:
    if frames.shape[1:] != data.shape[1:]:
        raise ValueError(f"{name} must be frames of shape {tuple(data.shape[1:])}, got {tuple(frames.shape)}")


def reference(name: str, frames: Stack, data: Stack, zingers: bool) -> Tensor:
    """The mean of flats or darks."""
    check_frames(name, frames, data)
    bands = [ALL] if len(data.shape) < 3 else split_views((data.shape[1], frames.shape[0], *data.shape[2:]), 4 * PIECE)
    parts = (frames.load(name, rows) for rows in bands)
    return torch.cat([calm_mean(part) if zingers else part.nanmean(0) for part in parts])


@dataclass
class Exposures:
    """Without a ``beam``, the data are line integrals already."""

    data: Stack
    beam: Tensor | None = None  # the flat less the dark, with NaN for dead pixels; it broadcasts against the data
    dark: Tensor | None = None
    gains: Tensor | None = None  # the beam's intensity in each view, over that in the flats
    zingers: bool = False  # whether to remove them
    propagation: Propagation | None = None
    # What was done so far:
    specks: int = 0
    made_up: int = 0
    readings: int = 0

    def lines(self, views: slice = ALL, rows: slice = ALL) -> Tensor:
        return self.lines_and_counts(views, rows, with_counts=False)[0]

    def lines_and_counts(self, views: slice, rows: slice, with_counts: bool = True) -> tuple[Tensor, Tensor | None]:
        if self.beam is None and self.propagation is None:
            return self.data.load("the data", rows, views), None
        window, kept = self._window(rows)
        lines = self._room(views, rows)
        counts = torch.empty_like(lines) if with_counts and self.beam is not None and not self.propagation else None
        for place, signal, beam in self.pieces(views, window):
            part, made_up = (signal, 0) if beam is None else line_integrals(signal, beam)
            self.made_up, self.readings = self.made_up + made_up, self.readings + part.numel()
            if self.propagation is not None and window.step in (None, 1):
                part = self.propagation.retrieved(part)
            lines[place] = part[:, kept]
            if counts is not None:
                counts[place] = signal[:, kept].nan_to_num(0, 0, 0).clamp_min_(0)
        return lines, counts

    def counts_and_blank(self, views: slice, rows: slice) -> tuple[Tensor, Tensor]:
        assert self.beam is not None
        (window, kept), counts = self._window(rows), self._room(views, rows)
        for place, signal, _ in self.pieces(views, window):
            counts[place] = signal[:, kept].clamp_min(0)
        return counts, self._beam(views, rows).nan_to_num(0).expand(counts.shape)

    def pieces(self, views: slice, rows: slice) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        """For each few of the views: their place among them, their readings less the dark, and their open beam."""
        stored, numbers = self.data.stored("the data", rows, views), range(self.data.shape[0])[views]
        count = max(len(stored) // max(PIECE // max(stored[0].size, 1), FEWEST_VIEWS), 1)
        for k in range(count):
            place = slice(len(stored) * k // count, len(stored) * (k + 1) // count)
            signal, own = as_tensor("the data", stored[place]).float(), numbers[place]
            if self.beam is None:
                yield place, signal, None
                continue
            signal = signal - (0 if self.dark is None else self._rows(self.dark, rows))
            beam = self._beam(slice(own.start, own.stop, own.step), rows)
            if self.zingers and signal.ndim <= 3 and rows.step in (None, 1):
                self.specks += remove_zingers(*(t if signal.ndim == 3 else t[..., None, :] for t in (signal, beam)))
            yield place, signal, beam

    def _beam(self, views: slice, rows: slice) -> Tensor:
        assert self.beam is not None
        if self.beam.ndim == len(self.data.shape):  # a blank for each view
            return self.beam[views]
        beam = self._rows(self.beam, rows)
        return beam if self.gains is None else beam * self.gains[views].view(-1, *(1,) * beam.ndim)

    def _rows(self, frame: Tensor, rows: slice) -> Tensor:
        return frame[rows] if len(self.data.shape) > 2 else frame

    def _room(self, views: slice, rows: slice) -> Tensor:
        count, *frame = self.data.shape
        frame = [len(range(frame[0])[rows]), *frame[1:]] if len(frame) > 1 else frame
        return torch.empty(len(range(count)[views]), *frame, dtype=torch.float32, device="cpu")

    @property
    def halo(self) -> int:
        """The rows on each side of those that are wanted, which their corrections draw on."""
        return REACH + 1 + (0 if self.propagation is None else self.propagation.reach(0))

    def _window(self, rows: slice) -> tuple[slice, slice]:
        """The rows to read, and where among them the wanted ones are. Dead ones are filled in from beyond them."""
        start, stop, step = rows.indices(self.data.shape[1])
        if len(self.data.shape) < 3 or step != 1 or start >= stop:
            return rows, ALL
        first, last = max(start - self.halo, 0), stop + self.halo
        while first > 0 and self._is_dead(first):
            first -= 1
        while last < self.data.shape[1] and self._is_dead(last - 1):
            last += 1
        return slice(first, last), slice(start - first, stop - first)

    def _is_dead(self, row: int) -> bool:
        return self.beam is not None and 2 * int(self.beam[row].isnan().sum()) > math.prod(self.beam.shape[1:])
