"""Classical methods that several benchmarks use, and the search for their best settings."""

import functools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from diffrecon.learning.benchmarks.base import Choices, Method, Rival
from diffrecon.operators import LinearOperator
from diffrecon.solvers import FBP, LeastSquaresTV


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
