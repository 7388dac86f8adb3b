"""Classical methods that several benchmarks use, and the search for their best settings."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from diffrecon.learning.benchmarks.base import Choices, Method, Rival
from diffrecon.operators import GaussianBlur, LinearOperator
from diffrecon.priors import Denoiser
from diffrecon.solvers import FBP, MAPEM, MLEM, LeastSquaresTV

_PAIRS_AT_ONCE = 1 << 20  # of a pixel and a neighbour, to bound the memory


def around(middle: float, ratio: float) -> list[float]:
    """Nine values, each this many times the one before, rounded as a table would show them."""
    return [float(f"{middle * ratio**k:.2g}") for k in range(-4, 5)]


def filtered_back_projection() -> Rival:
    choices: Choices = {"filter": ["cosine", "hann", "hamming"], "cutoff": [0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]}
    return Rival(functools.partial(FBP, extend=False), choices)


def total_variation(weight: float, iterations: int) -> Rival:
    """Its weight is a share of each scan's mean datum, so that it follows the noise."""

    def build(weight: float, iterations: int) -> Method:
        def solve(y: Tensor, A: LinearOperator) -> Tensor:
            level = y.abs().mean((-2, -1), keepdim=True)
            return level * LeastSquaresTV(weight, iterations, nonnegative=True)(y / level, A)

        return solve

    return Rival(build, {"weight": around(weight, 1.3), "iterations": [iterations]})


def best_settings(merit: Callable[..., float], choices: Choices) -> dict[str, Any]:
    """Start in the middle, and move to the best neighbour in one setting until none is better."""

    def settings(point: tuple[int, ...]) -> dict[str, Any]:
        return {name: values[k] for (name, values), k in zip(choices.items(), point)}

    def neighbours(point: tuple[int, ...]) -> list[tuple[int, ...]]:
        moves = [(axis, k + step) for axis, k in enumerate(point) for step in (-1, 1)]
        return [(*point[:axis], k, *point[axis + 1 :]) for axis, k in moves if 0 <= k < sizes[axis]]

    sizes = [len(values) for values in choices.values()]
    merit_at = functools.cache(lambda point: merit(**settings(point)))
    here, before = tuple(size // 2 for size in sizes), None
    while here != before:
        here, before = max([here, *neighbours(here)], key=merit_at), here
    return settings(here)


def filtered_mlem(choices: Choices) -> Rival:
    """MLEM can go on from an image, so each scan's iterates serve all settings for as long as that scan lives."""
    iterates = WeakIdKeyDictionary()

    def build(iterations: int, fwhm: float) -> Method:
        def solve(y: Tensor, A: Any, **arguments: Any) -> Tensor:
            known = iterates.setdefault(y, {0: None})
            if iterations not in known:
                done = max(count for count in known if count < iterations)
                known[iterations] = MLEM(iterations - done)(y, A, init=known[done], **arguments)
            return GaussianBlur(A.grid, fwhm)(known[iterations])

        return solve

    return Rival(build, choices)


def _most_alike(guide: Tensor, nearest: int, size: int) -> Tensor:
    """``(nearest, pixels)``: the flat indices of each pixel's chosen neighbours. Windows wrap around at the edges."""
    steps = range(-(size // 2), size // 2 + 1)
    shifts = torch.tensor([s for s in itertools.product(steps, repeat=guide.ndim) if any(s)], device=guide.device)
    values, chosen = guide.flatten(), []
    for pixels in torch.arange(len(values), device=guide.device).split(_PAIRS_AT_ONCE // len(shifts)):
        neighbours = torch.zeros((), dtype=torch.long, device=guide.device)
        for place, shift, length in zip(torch.unravel_index(pixels, guide.shape), shifts.T, guide.shape):
            neighbours = neighbours * length + (place[:, None] - shift) % length
        ranks = (values[neighbours] - values[pixels, None]).abs().topk(nearest, largest=False).indices
        chosen.append(neighbours.gather(1, ranks))
    return torch.cat(chosen).T


def bowsher(weight: float, nearest: int, size: int, iterations: int) -> Method:
    """The asymmetric form, in which a pixel is drawn only toward the neighbours that it chose.

    It has no energy, unlike ``dr.priors.Bowsher``, but it scores better on the brain benchmarks.
    """

    def solve(y: Tensor, A: Any, background: Tensor, guide: Tensor) -> Tensor:
        chosen = torch.stack([_most_alike(image, nearest, size) for image in guide], 1).contiguous()

        def halfway(x: Tensor) -> Tensor:  # De Pierro's target for a quadratic penalty
            total = functools.reduce(torch.add, (x.flatten(1).gather(1, indices) for indices in chosen))
            return (x + total.view_as(x) / nearest) / 2

        return MAPEM(Denoiser(halfway, weight), iterations, subsets=8)(y, A, background=background)

    return solve
