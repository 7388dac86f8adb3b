"""How a list of events is read for each kind of PET scanner.

Each event is located as three numbers: its tube or pair, its plane, and its bin of time of flight.
"""

import torch
from torch import Tensor

from diffrecon._kernels.tables.ring_events import EventEnds
from diffrecon.geometry._kept import kept
from diffrecon.geometry.pet.detectors import DetectorArray
from diffrecon.geometry.pet.pairing import pair_at, pair_number
from diffrecon.geometry.pet.rings import PETScanner, detector_places

Refusal = tuple[Tensor, str]  # some events, and why the scanner cannot have recorded them


class RingEvents:
    """A tube is ``view * bins + bin``."""

    def __init__(self, scanner: PETScanner) -> None:
        self.scanner = scanner

    def columns(self) -> dict[str, int]:
        """What each column of an event counts, and how many there are."""
        scanner = self.scanner
        limits = {"first ring": scanner.rings, "first detector": scanner.detectors}
        limits |= {"second ring": scanner.rings, "second detector": scanner.detectors}
        return limits | ({"TOF bin": scanner.tof.bins} if scanner.tof else {})

    def ends(self, events: Tensor) -> EventEnds:
        scanner = self.scanner

        def tables() -> tuple[Tensor, ...]:
            places = detector_places(scanner, torch.arange(scanner.detectors, device="cpu")).flip(1)
            heights = (scanner._plane_rings[scanner._michelogram] - (scanner.rings - 1) / 2) * scanner.ring_spacing
            windows = scanner.tof._windows() if scanner.tof else places.new_empty(0, 3)
            return scanner._tubes().int(), places, heights.double(), windows

        return EventEnds(events, *kept(scanner, "ends", events, tables))

    def locate(self, events: Tensor) -> Tensor:
        """``(n, 3)``, with -1 where an event has none."""
        scanner, (ring, detector, other_ring, other_detector, *tof) = self.scanner, events.int().unbind(1)
        tubes = self.ends(events).tubes
        forward, backward = tubes[detector, other_detector], tubes[other_detector, detector]
        turned = forward < 0
        plane = scanner._michelogram[torch.where(turned, other_ring, ring), torch.where(turned, ring, other_ring)]
        timing = torch.where(turned, scanner.tof.bins - 1 - tof[0], tof[0]) if scanner.tof else torch.zeros_like(plane)
        return torch.stack([torch.maximum(forward, backward), plane, timing], 1).int()

    def refusals(self, bins: Tensor) -> list[Refusal]:
        return [
            (bins[:, 0] < 0, "no bin joins its detectors; check the scanner's bins and gaps"),
            (bins[:, 1] < 0, f"its rings may differ by at most {self.scanner.max_ring_difference}"),
        ]

    def index(self, bins: Tensor) -> tuple[Tensor, ...]:
        """Each event's place along each axis of the scanner's data."""
        scanner, (tube, plane, timing) = self.scanner, bins.unbind(1)
        planes = (plane,) if scanner.rings > 1 else ()
        timings = (timing,) if scanner.tof else ()
        return tube // scanner.bins, *planes, tube % scanner.bins, *timings

    def detectors(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        pairs = kept(self.scanner, "pairs", bins, self.scanner.detector_pairs)
        first, second = (detector.flatten()[bins[:, 0]] for detector in pairs)
        return first, second

    def rays(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        rings = self.scanner._plane_rings[bins[:, 1]] if self.scanner.rings > 1 else None
        return self.scanner._lines(*self.detectors(bins), rings)

    def windows(self, bins: Tensor) -> Tensor | None:
        return None if self.scanner.tof is None else self.scanner.tof._windows()[bins[:, 2]]

    def gains(self, bins: Tensor) -> Tensor:
        return self.scanner._pair_counts[bins[:, 1]].float()


class ArrayEvents:
    """Methods as for ``RingEvents``. There is one plane."""

    def __init__(self, array: DetectorArray) -> None:
        self.array, self.timing = array, array._timing

    def columns(self) -> dict[str, int]:
        limits = dict.fromkeys(("first detector", "second detector"), len(self.array.positions))
        return limits | ({"TOF bin": self.timing.bins} if self.timing.bins else {})

    def locate(self, events: Tensor) -> Tensor:
        one, other, *tof = events.long().unbind(1)
        first, second = torch.minimum(one, other), torch.maximum(one, other)
        pair = torch.where(self.array._are_paired(first, second), pair_number(first, second), -1)
        timing = torch.zeros_like(pair)
        if self.timing.bins:
            count = self.timing.bins_of(first, second)
            timing = torch.where(tof[0] < count, torch.where(one > other, count - 1 - tof[0], tof[0]), -1)
        return torch.stack([pair, torch.zeros_like(pair), timing], 1)

    def refusals(self, bins: Tensor) -> list[Refusal]:
        return [
            (bins[:, 0] < 0, "its detectors make no pair, as they lie in one place, column or module, or by pairing"),
            (bins[:, 2] < 0, "detectors of its kinds have fewer TOF bins"),
        ]

    def index(self, bins: Tensor) -> tuple[Tensor, ...]:
        return (bins[:, 0], bins[:, 2]) if self.timing.bins else (bins[:, 0],)

    def detectors(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        return pair_at(bins[:, 0])

    def rays(self, bins: Tensor) -> tuple[Tensor, Tensor]:
        return self.array.subset(bins[:, 0]).rays()

    def windows(self, bins: Tensor) -> Tensor | None:
        return self.timing.windows(*self.detectors(bins), bins[:, 2]) if self.timing.bins else None

    def gains(self, bins: Tensor) -> Tensor:
        return self.array._pairing.factors(*self.detectors(bins))
