"""Pairs of neighbouring pixels."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.formulas.derivatives import derivatives
from diffrecon._kernels.formulas.terms import Term
from diffrecon._kernels.tables.program import Neighborhood, Output

Shift = tuple[int, ...]
GivenSpacing = float | Sequence[float] | None
Spacing = float | tuple[float, ...] | None

#: For each neighbour count: the image's axes, and along how many of them a neighbour may be displaced.
_NEIGHBORHOODS = {4: (2, 1), 8: (2, 2), 6: (3, 1), 18: (3, 2), 26: (3, 3)}


class Pairs(NamedTuple):
    """All pairs in one direction: where their first and their second pixels lie, and their weight."""

    first: Any
    second: Any
    weight: float | Tensor


def dimensions(neighbors: int | None) -> int | None:
    return None if neighbors is None else _NEIGHBORHOODS[_checks.choice("neighbors", neighbors, _NEIGHBORHOODS)][0]


def check_spacing(spacing: GivenSpacing) -> Spacing:
    if spacing is None:
        return None
    if getattr(spacing, "ndim", hasattr(spacing, "__len__")):
        return tuple(_checks.positive("spacing", side) for side in spacing)  # type: ignore[union-attr]
    return _checks.positive("spacing (the voxel's sides, such as grid.spacing)", spacing)


def voxel_sides(spacing: Spacing, ndim: int) -> tuple[float, ...]:
    """A length for each axis. A volume's spacing also serves its slices."""
    if not isinstance(spacing, tuple):
        return (spacing or 1.0,) * ndim
    if len(spacing) < ndim:
        raise ValueError(f"spacing must have a length for each of the image's {ndim} axes, got {spacing}")
    return spacing[-ndim:]


def distance(shift: Shift, spacing: Spacing) -> float:
    return math.sqrt(sum((step * side) ** 2 for step, side in zip(shift, voxel_sides(spacing, len(shift)))))


def shifts(ndim: int, neighbors: int | None, spacing: Spacing = None) -> Iterator[tuple[Shift, float]]:
    """Each direction to a neighbour, but not its opposite, with the inverse distance."""
    reach = ndim if neighbors is None else _NEIGHBORHOODS[neighbors][1]
    for shift in itertools.product((-1, 0, 1), repeat=ndim):
        if shift > (0,) * ndim and sum(map(abs, shift)) <= reach:
            yield shift, 1 / distance(shift, spacing)


def opposite(shift: Shift) -> Shift:
    return tuple(-step for step in shift)


def reached(shift: Shift) -> Any:
    """The index of the pixels that lie at this shift from some other pixel."""
    return (..., *(slice(step, None) if step >= 0 else slice(None, step) for step in shift))


def windows(ndim: int, neighbors: int | None, spacing: Spacing) -> Iterator[Pairs]:
    """Every unordered pair of touching pixels once, weighted by its inverse distance."""
    for shift, closeness in shifts(ndim, neighbors, spacing):
        yield Pairs(reached(shift), reached(opposite(shift)), closeness)


def pair_total(x: Tensor, ndim: int, pairs: Iterable[Pairs], cost: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """For each image, the weighted sum of the ``cost`` of its pairs."""
    axes, totals = tuple(range(-ndim, 0)), []
    for first, second, weight in pairs:
        costs = cost(x[first], x[second])
        totals.append((weight * costs).sum(axes) if isinstance(weight, Tensor) else weight * costs.sum(axes))
    return torch.stack(totals).sum(0)


def pair_sums(x: Tensor, pairs: Iterable[Pairs], share: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """For each pixel, the weighted sum of its ``share`` in the pairs that it belongs to."""
    total = torch.zeros_like(x.real)
    for first, second, weight in pairs:
        both = weight * share(x[first], x[second])
        total[first] += both
        total[second] += both
    return total


@functools.lru_cache(64)
def touching(ndim: int, neighbors: int | None, spacing: Spacing) -> Neighborhood:
    """The pairs of ``windows``, for a fused kernel."""
    weights = dict(shifts(ndim, neighbors, spacing))
    return Neighborhood(tuple(weights), tuple(weights.values()))


def pair_outputs(energy: Term, stiffness: Term, a: Term, b: Term, parts: Sequence[str]) -> list[Output]:
    """What a fused kernel sums, from one pair's energy and its share of the curvature."""
    outputs = {
        "energy": Output((energy, energy.number(0)), is_total=True),
        "gradient": Output(tuple(derivatives(energy, [a, b]))),
        "curvature": Output((stiffness, stiffness)),
    }
    return [outputs[part] for part in parts]
