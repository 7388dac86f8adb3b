"""Random points in a phantom."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from diffrecon.geometry import Grid
from diffrecon.phantoms._phantom import Phantom

Draw = Callable[..., Tensor]  # uniform numbers of a given shape


def choose(cumulative: Tensor, count: int, draw: Draw) -> Tensor:
    """Random indices, each as likely as its step in ``cumulative``."""
    if not len(cumulative) or cumulative[-1] <= 0:
        raise ValueError("activity must be positive somewhere, got none")
    return torch.searchsorted(cumulative, draw(count) * cumulative[-1], right=True)


def random_points(phantom: Phantom, grid: Grid | None, ndim: int, count: int, draw: Draw) -> Iterator[Tensor]:
    """Propose ``count`` points at a time around the hot shapes, and keep them in proportion to the density."""
    unit = phantom._unit(grid, ndim)
    hot = [shape for shape in phantom.shapes if shape.density > 0]
    cold = [shape for shape in phantom.shapes if shape.density < 0]
    centres = torch.tensor([shape.center for shape in hot], device="cpu")
    reaches = torch.tensor([shape._reach() for shape in hot], device="cpu")
    cumulative = torch.tensor([s.density * math.prod(s._reach()) for s in hot], device="cpu").double().cumsum(0)
    while True:
        chosen = choose(cumulative, count, draw)
        points = centres[chosen] + (2 * draw(count, ndim).float() - 1) * reaches[chosen]
        coordinates = points.T.contiguous().unbind()
        density, proposal = points.new_zeros(2, count)
        own = torch.zeros_like(chosen, dtype=torch.bool)
        for k, shape in enumerate([*hot, *cold]):
            inside = shape._contains(coordinates)
            own |= inside & (chosen == k)
            density.add_(inside, alpha=shape.density)
            proposal.add_(inside, alpha=max(shape.density, 0))
        if not len(kept := points[own & (draw(count) * proposal < density)]):
            raise ValueError("activity must be positive somewhere, got shapes that cancel")
        yield kept.double() * unit
