"""Pairs of neighbouring pixels."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks

#: For each neighbour count: the image's axes, and along how many of them a neighbour may be displaced.
_NEIGHBORHOODS = {4: (2, 1), 8: (2, 2), 6: (3, 1), 18: (3, 2), 26: (3, 3)}


def dimensions(neighbors: int | None) -> int | None:
    return None if neighbors is None else _NEIGHBORHOODS[_checks.choice("neighbors", neighbors, _NEIGHBORHOODS)][0]


def shifts(ndim: int, neighbors: int | None) -> Iterator[tuple[tuple[int, ...], float]]:
    """Each direction to a neighbour, but not its opposite, with the inverse distance."""
    reach = ndim if neighbors is None else _NEIGHBORHOODS[neighbors][1]
    for shift in itertools.product((-1, 0, 1), repeat=ndim):
        if shift > (0,) * ndim and (moved := sum(map(abs, shift))) <= reach:
            yield shift, 1 / math.sqrt(moved)


def windows(ndim: int, neighbors: int | None) -> Iterator[tuple[Any, Any, float]]:
    """For each direction: where the first and the second pixel of its pairs lie, and their inverse distance."""
    part = {-1: slice(None, -1), 0: slice(None), 1: slice(1, None)}
    for shift, weight in shifts(ndim, neighbors):
        yield (..., *(part[s] for s in shift)), (..., *(part[-s] for s in shift)), weight


def pairs(x: Tensor, ndim: int, neighbors: int | None) -> Iterator[tuple[Tensor, Tensor, float]]:
    """Every unordered pair once, as two shifted images and a weight for each direction."""
    return ((x[first], x[second], weight) for first, second, weight in windows(ndim, neighbors))


def pair_sums(
    x: Tensor, ndim: int, neighbors: int | None, shares: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
) -> Tensor:
    """For each pixel, the weighted sum of its ``shares`` in the pairs that it belongs to."""
    total = torch.zeros_like(x.real)
    for first, second, weight in windows(ndim, neighbors):
        for where, share in zip((first, second), shares(x[first], x[second])):
            total[where] += weight * share
    return total
