"""Images between their pixels, with a gradient that also exists in torch's deterministic mode."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

_KEYS = -0.75  # the cubic's slope at one pixel, as torch has it


def sampled(images: Tensor, places: Tensor, mode: str = "bilinear", beyond: str = "zeros") -> Tensor:
    """``grid_sample`` of ``(channels, *image)`` at the same ``places`` for all, without ``align_corners``.

    On a GPU, its own backward pass adds atomically, and so raises an error in the deterministic mode.
    """
    follows = torch.is_grad_enabled() and (images.requires_grad or places.requires_grad)
    if follows and torch.are_deterministic_algorithms_enabled() and not images.is_cpu:
        return by_indexing(images, places, mode, beyond)
    return grid_sample(images[None], places[None], mode, beyond, align_corners=False)[0]


def by_indexing(images: Tensor, places: Tensor, mode: str, beyond: str) -> Tensor:
    sizes, flat, total = images.shape[1:], images.flatten(1), images.new_zeros(())
    axes = [_taps(place.flatten(), size, mode, beyond) for place, size in zip(places.unbind(-1)[::-1], sizes)]
    for taps in itertools.product(*axes):
        index = sum(cell * math.prod(sizes[axis + 1 :]) for axis, (cell, _) in enumerate(taps))
        total = total + flat.index_select(1, index) * math.prod(weight for _, weight in taps)  # type: ignore[arg-type]
    return total.view(len(images), *places.shape[:-1])


def _taps(place: Tensor, size: int, mode: str, beyond: str) -> list[tuple[Tensor, Tensor]]:
    position, taps = ((place + 1) * size - 1) / 2, []
    for step in (0, 1) if mode == "bilinear" else (-1, 0, 1, 2):
        cell = position.detach().floor() + step
        distance = (position - cell) * (1 if step <= 0 else -1)
        if mode == "bilinear":
            weight = 1 - distance
        elif step in (0, 1):
            weight = ((_KEYS + 2) * distance - (_KEYS + 3)) * distance**2 + 1
        else:
            weight = _KEYS * (((distance - 5) * distance + 8) * distance - 4)
        held = cell.clamp(0, size - 1)
        taps.append((held.long(), weight * (held == cell) if beyond == "zeros" else weight))
    return taps
