"""Sums over a PET scanner's pairs of crystals. Values for the crystals are ``(rings, detectors)``, or one list."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffrecon.geometry import live_members, rays_in_each_bin, ring_pairs_in_planes, without_timing

_PAIRS_AT_ONCE = 1 << 21


class RingPairs:
    """A bin sums the pairs of its plane's rings, and those of its mashed views."""

    def __init__(self, scanner: Any, like: Tensor) -> None:
        self.scanner, self.shape = without_timing(scanner), (scanner.rings, scanner.detectors)
        first, second = (
            end[..., None] + torch.arange(scanner.mashing, device="cpu") for end in scanner.detector_pairs()
        )
        self.first, self.second = ((end % scanner.detectors).to(like.device) for end in (first, second))
        self.live = live_members(scanner).to(like)
        planes, self.planes = scanner.michelogram().to(like.device), len(ring_pairs_in_planes(scanner))
        self.paired = (planes >= 0).to(like)
        self.plane_of = planes.where(planes >= 0, self.planes).flatten()  # one more takes the pairs that none has

    def _chunks(self) -> Iterator[slice]:
        size = max(_PAIRS_AT_ONCE // (self.live[0].numel() * self.paired.numel()), 1)
        return (slice(first, first + size) for first in range(0, len(self.live), size))

    def sums(self, values: Tensor) -> Tensor:
        """The data in which each pair adds the product of its crystals' values."""
        data = values.new_zeros(len(self.live), self.planes + 1, self.live.shape[1])
        for views in self._chunks():
            near, far = values.T[self.first[views]] * self.live[views, ..., None], values.T[self.second[views]]
            data[views].index_add_(1, self.plane_of, (near.mT @ far).flatten(2).mT)
        return data[:, :-1].reshape(self.scanner.shape)

    def fans(self, values: Tensor, data: Tensor | None = None) -> Tensor:
        """For each crystal, the sum over its pairs of the other one's value, times the pair's datum if given."""
        total = values.new_zeros(self.shape[::-1])
        if data is None:
            tubes = values.new_zeros(self.shape[1], self.shape[1])
            tubes.index_put_((self.first, self.second), self.live, accumulate=True)
            return self.paired @ values @ tubes.T + self.paired.T @ values @ tubes
        data = data.reshape(len(self.live), self.planes, -1)
        for views in self._chunks():
            padded = torch.nn.functional.pad(data[views].mT, (0, 1))
            weights, live = padded[..., self.plane_of].unflatten(-1, self.paired.shape), self.live[views, ..., None]
            first, second = self.first[views], self.second[views]
            total.index_add_(0, first.flatten(), (live * values.T[second] @ weights.mT).flatten(0, 2))
            total.index_add_(0, second.flatten(), (live * values.T[first] @ weights).flatten(0, 2))
        return total.T

    @property
    def are_single(self) -> bool:
        """Whether each bin is one pair."""
        return self.live.shape[-1] == 1 and self.planes == int(self.paired.sum())

    @property
    def count(self) -> int:
        return int(self.live.sum()) * int(self.paired.sum())

    @staticmethod
    def crystals_of(events: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        ring, detector, other_ring, other_detector = events[:, :4].long().T
        return (ring, detector), (other_ring, other_detector)


class ArrayPairs:
    """Methods as for ``RingPairs``. The array's own efficiencies count as known factors on its pairs."""

    are_single = True

    def __init__(self, scanner: Any, like: Tensor) -> None:
        self.scanner, self.shape, self.like = without_timing(scanner), (len(scanner.positions),), like
        self.count = self.scanner.shape[0]

    def _chunks(self) -> Iterator[tuple[slice, Tensor, Tensor, Tensor]]:
        for start in range(0, self.count, _PAIRS_AT_ONCE):
            part: Any = self.scanner.subset(pairs := slice(start, start + _PAIRS_AT_ONCE))
            first, second = (end.to(self.like.device) for end in part.detector_pairs())
            yield pairs, first, second, torch.as_tensor(rays_in_each_bin(part)).to(self.like)

    def sums(self, values: Tensor) -> Tensor:
        return torch.cat([values[first] * values[second] * gains for _, first, second, gains in self._chunks()])

    def fans(self, values: Tensor, data: Tensor | None = None) -> Tensor:
        total = torch.zeros_like(values)
        for pairs, first, second, gains in self._chunks():
            weights = gains if data is None else gains * data[pairs]
            total.index_add_(0, first, weights * values[second]).index_add_(0, second, weights * values[first])
        return total

    @staticmethod
    def crystals_of(events: Tensor) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
        return (events[:, 0].long(),), (events[:, 1].long(),)


Pairs = RingPairs | ArrayPairs


def pairs_of(scanner: Any, like: Tensor) -> Pairs:
    if hasattr(scanner, "michelogram"):
        return RingPairs(scanner, like)
    if hasattr(scanner, "detector_pairs"):
        return ArrayPairs(scanner, like)
    raise TypeError(f"scanner must be a dr.PETScanner, a dr.DetectorArray or a dr.ListMode, got {scanner!r}")
