"""PET data as a list of events."""

import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry._geometry import Geometry, Traits
from diffrecon.geometry._grid import Grid
from diffrecon.geometry._pet import PETScanner


def locate(scanner: PETScanner, events: Tensor) -> Tensor:
    """``(n, 3)``: each event's tube (``view * bins + bin``), plane and TOF bin.

    Tube or plane is -1 if there is none.
    """
    ring, detector, other_ring, other_detector, *tof = events.unbind(1)
    tubes = scanner._tubes()
    forward, backward = tubes[detector, other_detector], tubes[other_detector, detector]
    turned = forward < 0
    plane = scanner._michelogram[torch.where(turned, other_ring, ring), torch.where(turned, ring, other_ring)]
    timing = torch.where(turned, scanner.tof.bins - 1 - tof[0], tof[0]) if scanner.tof else torch.zeros_like(plane)
    return torch.stack([torch.maximum(forward, backward), plane, timing], 1)


class ListMode(Geometry):
    """Coincidences, one by one. Data are ``(..., events)``: pass ``torch.ones(len(listmode))`` to a solver.

    The operator holds the row of the scanner's operator for each event, and the whole scanner's sensitivity.

    Args:
        scanner: A ``dr.PETScanner``.
        events: Integers ``(n, 4)``: ring, detector, ring, detector, in either order. With time of flight, a fifth
            column holds the bin, counted from the event's first detector.

    Example:
        >>> listmode = dr.ListMode(dr.PETScanner(4, radius=100), [[0, 0, 0, 2], [0, 2, 0, 0]])
        >>> listmode.histogram()
        tensor([[0., 2., 0.],
                [0., 0., 0.]])
    """

    modality = "pet"
    _traits = Traits(views=False)

    def __init__(self, scanner: PETScanner, events: Array) -> None:
        if not isinstance(scanner, PETScanner):
            raise TypeError(f"scanner must be a dr.PETScanner, got {type(scanner).__name__}")
        given = events.numpy(force=True) if isinstance(events, Tensor) else np.asarray(events)
        limits = {"first ring": scanner.rings, "first detector": scanner.detectors}
        limits |= {"second ring": scanner.rings, "second detector": scanner.detectors}
        limits |= {"TOF bin": scanner.tof.bins} if scanner.tof else {}
        if given.dtype.kind not in "iu" or given.shape[1:] != (len(limits),):
            raise ValueError(
                f"events must be integers of shape (n, {len(limits)}): {', '.join(limits)}; "
                f"got {given.dtype} of shape {given.shape}"
            )
        self.scanner, self.events = scanner, torch.from_numpy(given.astype(np.int32))
        for column, (name, limit) in zip(given.T, limits.items()):
            self._refuse(torch.from_numpy((column < 0) | (column >= limit)), f"its {name} must be 0 to {limit - 1}")
        self._bins = torch.cat([locate(scanner, part).int() for part in self.events.split(1 << 18)])
        self._refuse(self._bins[:, 0] < 0, "no bin joins its detectors; check the scanner's bins and gaps")
        self._refuse(self._bins[:, 1] < 0, f"its rings may differ by at most {scanner.max_ring_difference}")

    def _refuse(self, outside: Tensor, reason: str) -> None:
        if outside.any():
            first = int(outside.nonzero()[0])
            raise ValueError(
                f"event {first}, {self.events[first].tolist()}, is outside the scanner: {reason} "
                f"({int(outside.sum())} such events)"
            )

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        return f"ListMode({self.scanner}, <{len(self):,} events>)"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self),)

    def subset(self, views: slice | Tensor) -> Self:
        """Only these events."""
        part = copy.copy(self)
        part.events, part._bins = self.events[views], self._bins[views]
        return part

    def histogram(self) -> Tensor:
        """The count of each bin, with the scanner's shape."""
        counts = torch.zeros(self.scanner.shape, device="cpu")
        return counts.index_put_(sinogram_index(self), counts.new_ones(()), accumulate=True)

    def sample(self, sinogram: Array) -> Tensor:
        """Each event's value in something that broadcasts against the scanner's data, such as a background."""
        values, shape = as_tensor("sinogram", sinogram), self.scanner.shape
        _checks.broadcasts("sinogram", values, shape)
        values = values.reshape(*(1,) * (len(shape) - values.ndim), *values.shape)
        where: Any = (..., *(index % size for index, size in zip(sinogram_index(self), values.shape[-len(shape) :])))
        return values[where]

    def rays(self) -> tuple[Tensor, Tensor]:
        """The middle of each event's line of response and its unit direction, as ``(x, y[, z])``."""
        scanner, (tube, plane, _) = self.scanner, self._bins.unbind(1)
        first, second = (detector.flatten()[tube] for detector in scanner.detector_pairs())
        return scanner._lines(first, second, scanner._plane_rings[plane] if scanner.rings > 1 else None)

    def default_grid(self) -> Grid:
        return self.scanner.default_grid()

    def _checked_rays(self) -> tuple[Tensor, Tensor]:
        return self.rays()

    def _without_timing(self) -> Self:
        plain = copy.copy(self)
        plain.scanner = self.scanner.replace(tof=None)
        return plain

    def _windows(self) -> Tensor | None:
        return None if self.scanner.tof is None else self.scanner.tof._windows()[self._bins[:, 2]]

    def _gains(self) -> Tensor:
        return self.scanner._pair_counts[self._bins[:, 1]].float()

    def check_grid(self, grid: Grid) -> None:
        self.scanner.check_grid(grid)


def sinogram_index(events: ListMode) -> tuple[Tensor, ...]:
    """Each event's place along each axis of the scanner's data."""
    scanner = events.scanner
    tube, plane, timing = events._bins.unbind(1)
    planes = (plane,) if scanner.rings > 1 else ()
    timings = (timing,) if scanner.tof else ()
    return tube // scanner.bins, *planes, tube % scanner.bins, *timings


def events_in(scanner: PETScanner, tube: Tensor, plane: Tensor) -> ListMode:
    """One event in each of these bins of a scanner of span 1. A tube is ``view * bins + bin``."""
    first, second = (detector.flatten().int()[tube] for detector in scanner.detector_pairs())
    rings = scanner._plane_rings.int()[plane]
    return ListMode(scanner, torch.stack([rings[:, 0], first, rings[:, 1], second], 1))
