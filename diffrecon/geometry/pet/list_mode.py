"""PET data as a list of events."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.tables.ring_events import EventEnds
from diffrecon._tensors import Array, as_tensor, held
from diffrecon.geometry._frames import Frames
from diffrecon.geometry._geometry import Geometry, Traits
from diffrecon.geometry._grid import Grid
from diffrecon.geometry.pet.detectors import DetectorArray
from diffrecon.geometry.pet.events import ArrayEvents, RingEvents
from diffrecon.geometry.pet.rings import PETScanner
from diffrecon.geometry.pet.segments import Segments

Scanner = PETScanner | DetectorArray
_FEW = 0.02  # of the events; frames in minutes would keep a sixtieth, and times in ms a thousandth
_AT_ONCE = 1 << 17  # events; the steps between take about a hundred bytes for each


def _reading(scanner: Any) -> RingEvents | ArrayEvents:
    if not isinstance(scanner, (PETScanner, DetectorArray)):
        raise TypeError(f"scanner must be a dr.PETScanner or a dr.DetectorArray, got {type(scanner).__name__}")
    return RingEvents(scanner) if isinstance(scanner, PETScanner) else ArrayEvents(scanner)


def could_record(scanner: Scanner, events: Tensor) -> Tensor:
    """Which of these events, whose numbers are in range, have a bin."""
    return (_reading(scanner).locate(events) >= 0).all(1)


class ListMode(Geometry):
    """Coincidences, one by one. Data are ``(..., events)``: pass ``torch.ones(len(listmode))`` to a solver.

    The operator holds the row of the scanner's operator for each event, and the whole scanner's sensitivity.

    Args:
        scanner: A ``dr.PETScanner`` or a ``dr.DetectorArray``.
        events: Integers. For rings ``(n, 4)``: ring, detector, ring, detector; for an array ``(n, 2)``: two detectors.
            Either may come first. With time of flight, a last column holds the bin, counted from the event's first
            detector toward its second.
        times: When each event happened, in seconds, for ``split``.

    Example:
        >>> listmode = dr.ListMode(dr.PETScanner(4, radius=100), [[0, 0, 0, 2], [0, 2, 0, 0]])
        >>> listmode.histogram()
        tensor([[0., 2., 0.],
                [0., 0., 0.]])
    """

    modality = "pet"
    _traits = Traits(views=False)
    _has_sound_rays = True

    times: Tensor | None = None
    _listed = 0  # events in the whole list, of which this may be a part

    def __init__(self, scanner: Scanner, events: Array, times: Array | None = None) -> None:
        reading = _reading(scanner)
        given, limits = (
            events.numpy(force=True) if isinstance(events, Tensor) else np.asarray(events),
            reading.columns(),
        )
        if given.dtype.kind not in "iu" or given.shape[1:] != (len(limits),):
            raise ValueError(
                f"events must be integers of shape (n, {len(limits)}): {', '.join(limits)}; "
                f"got {given.dtype} of shape {given.shape}"
            )
        # A clinical list has a billion events, so the copy is no wider than the original.
        is_narrow = given.itemsize <= 2 and given.max(initial=0) <= np.iinfo(np.int16).max
        self.scanner, self.events = scanner, torch.from_numpy(given.astype(np.int16 if is_narrow else np.int32))
        self._listed = len(given)
        for first in range(0, len(given), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            for column, (name, limit) in zip(given[part].T, limits.items()):
                names_none = "it names no detector, as " if "detector" in name else ""
                outside = torch.from_numpy((column < 0) | (column >= limit))
                self._refuse(first, outside, f"{names_none}its {name} must be 0 to {limit - 1}")
            for refusal in reading.refusals(reading.locate(self.events[part])):
                self._refuse(first, *refusal)
        if times is not None:
            self.times = held("times", times).detach().cpu()
            if self.times.shape != self.shape:
                raise ValueError(f"times must hold one for each of the {len(self)} events, got {self.times.shape}")
            _checks.finite("times", self.times)

    def _refuse(self, start: int, outside: Tensor, reason: str) -> None:
        if outside.any():
            first = start + int(outside.nonzero()[0])
            raise ValueError(f"event {first}, {self.events[first].tolist()}, is outside the scanner: {reason}")

    def _located(self) -> Tensor:
        """Each event's bin. To keep them would take nearly as much memory as the events do."""
        return _reading(self.scanner).locate(self.events)

    def _pieces(self) -> list[Self]:
        return [self.subset(slice(first, first + _AT_ONCE)) for first in range(0, max(len(self), 1), _AT_ONCE)]

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        return f"ListMode({self.scanner}, <{len(self):,} events>)"

    @property
    def shape(self) -> tuple[int, ...]:
        """``(events,)``."""
        return (len(self),)

    def subset(self, views: slice | Tensor) -> Self:
        """Only these events."""
        part = copy.copy(self)
        part.events = self.events[views]
        part.times = None if self.times is None else self.times[views]
        return part

    def split(self, frames: Frames) -> list[Self]:
        """The events of each frame, for ``dr.Dynamic``. Those between the frames are left out."""
        return [self.subset(chosen) for chosen in events_by_frame(self, frames)]

    def histogram(self) -> Tensor:
        """The count of each bin, with the scanner's shape."""
        counts = torch.zeros(self.scanner.shape, device="cpu")
        for piece in self._pieces():
            counts.index_put_(sinogram_index(piece), counts.new_ones(()), accumulate=True)
        return counts

    def sample(self, sinogram: Array) -> Tensor:
        """The value of ``sinogram``, such as a background, in each event's bin. It broadcasts against binned data."""
        values, shape = as_tensor("sinogram", sinogram), self.scanner.shape
        _checks.broadcasts("sinogram", values, shape)
        values = values.reshape(*(1,) * (len(shape) - values.ndim), *values.shape)

        def look_up(piece: ListMode) -> Tensor:
            where: Any = (..., *(k % size for k, size in zip(sinogram_index(piece), values.shape[-len(shape) :])))
            return values[where]

        return torch.cat([look_up(piece) for piece in self._pieces()], -1)

    def rays(self) -> tuple[Tensor, Tensor]:
        """The middle of each event's line of response and its unit direction, as ``(x, y[, z])``."""
        return _reading(self.scanner).rays(self._located())

    def default_grid(self) -> Grid:
        """That of the scanner."""
        return self.scanner.default_grid()

    def _without_timing(self) -> Self:
        plain = copy.copy(self)
        plain.scanner = self.scanner._without_timing()
        return plain

    def _windows(self) -> Tensor | None:
        return _reading(self.scanner).windows(self._located())

    def _gains(self) -> Tensor | None:
        if isinstance(self.scanner, PETScanner) and (self.scanner._pair_counts == 1).all():
            return None
        return torch.cat([_reading(self.scanner).gains(piece._located()) for piece in self._pieces()])

    def _event_ends(self) -> EventEnds | None:
        return RingEvents(self.scanner).ends(self.events.int()) if isinstance(self.scanner, PETScanner) else None

    def _events_in_all(self) -> int:
        return self._listed

    def _detectors(self) -> tuple[Tensor, Tensor]:
        return _reading(self.scanner).detectors(self._located())

    def _traced(self, grid: Grid) -> Geometry:
        return self if isinstance(self.scanner, PETScanner) else Segments(self, self.scanner.positions, grid)

    def _bore(self) -> float:
        return self.scanner._bore()

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError if the grid does not suit the scanner."""
        self.scanner.check_grid(grid)


def events_by_frame(events: ListMode, frames: Frames) -> list[Tensor]:
    """The indices of each frame's events."""
    if (times := events.times) is None:
        raise ValueError("these events have no times; give them as dr.ListMode(scanner, events, times)")
    spans = zip(frames.starts.tolist(), frames.ends.tolist())
    chosen = [((times >= start) & (times < end)).nonzero()[:, 0] for start, end in spans]
    if len(times) and frames.starts[-1] > times.max():
        _checks.implausible(f"the events end at {times.max():g} s, before {frames} do; use seconds, or drop frames")
    if sum(map(len, chosen)) < _FEW * len(times):
        _checks.implausible(
            f"{frames} hold few of the events, which last until {times.max():g} s, as if they were in minutes; use "
            "seconds, or pass only the events in the frames"
        )
    return chosen


def sinogram_index(events: ListMode) -> tuple[Tensor, ...]:
    """Each event's place along each axis of the scanner's data."""
    return _reading(events.scanner).index(events._located())


def scanner_of(geometry: Any) -> Any:
    """The scanner that recorded a list of events. Any other geometry is its own scanner."""
    return getattr(geometry, "scanner", geometry)
