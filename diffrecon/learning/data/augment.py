"""One random transform for all the images of an example."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

from diffrecon.learning.data.random import random_state, seeded, set_random_state

Transform = Callable[[Tensor], Tensor]

_PROBES = 24  # a coin that the transform tosses for itself goes unnoticed once in 2 ** 24 times
_FLAT = 0.5  # a value that powers change too, as they would not change one
_TURN, _SHIFT, _ZOOM = 15, 0.05, 0.15  # in degrees and fractions: about as much as patients differ


def _default_transform() -> Transform:
    zooms = (1 - _ZOOM, 1 + _ZOOM)
    affine = v2.RandomAffine(_TURN, (_SHIFT, _SHIFT), zooms, interpolation=InterpolationMode.BILINEAR)
    return v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip(), affine])


def _probed(trial: Callable[[], Any]) -> Iterator[Any]:
    """Its result under one seed after another."""
    for seed in range(_PROBES):
        with seeded(seed):
            result = trial()
        yield result


class Augmentation:
    """Applies a transform of ``(slices, y, x)`` to each image in turn, with the same random draws for all.

    A transform that draws from a generator of its own cannot be repeated, and gets all the images as one stack.
    """

    def __init__(self, transform: Transform | None, example: list[Tensor]) -> None:
        self.is_ours = transform is None  # and so known only to move the pixels, with zeros coming in at the edges
        self.transform = _default_transform() if transform is None else transform
        shape = _slices(example[0]).shape
        probe = 1 + torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu")
        self.takes_complex = any(image.is_complex() for image in example) and self._keeps_phase(probe)
        self.repeats = len(self._split(example)) == 1 or all(_probed(lambda: torch.equal(*self._each([probe, probe]))))

    def __call__(self, images: list[Tensor]) -> list[Tensor]:
        parts = self._split(images)
        moved = iter(self._each(parts) if self.repeats else self._stacked(parts))
        results = []
        for image in images:
            in_two = image.is_complex() and not self.takes_complex
            result = torch.complex(next(moved), next(moved)) if in_two else next(moved)
            results.append(result.reshape(image.shape))
        return results

    def _split(self, images: list[Tensor]) -> list[Tensor]:
        """What the transform gets: each image's slices, with real and imaginary parts apart if it needs that."""
        parts: list[Tensor] = []
        for image in map(_slices, images):
            parts += [image.real, image.imag] if image.is_complex() and not self.takes_complex else [image]
        return parts

    def _each(self, parts: list[Tensor]) -> list[Tensor]:
        start, moved = random_state(), []
        for part in parts:
            set_random_state(start)
            moved.append(self._checked(part))
        return moved

    def _stacked(self, parts: list[Tensor]) -> list[Tensor]:
        moved = self._checked(torch.cat(parts)).split([len(part) for part in parts])
        return [(new if old.is_complex() else new.real).to(old.dtype) for old, new in zip(parts, moved)]

    def _checked(self, slices: Tensor) -> Tensor:
        result = torch.as_tensor(self.transform(slices.clone()))  # it may work in place
        if result.numel() != slices.numel():
            raise ValueError(f"augment must keep the shape {tuple(slices.shape)}, got {tuple(result.shape)}")
        return result.reshape(slices.shape)

    def _keeps_phase(self, probe: Tensor) -> bool:
        """Many transforms cast to real numbers on the way, with no more than a warning, or refuse complex ones."""
        with warnings.catch_warnings(action="ignore"):
            try:
                results = _probed(lambda: self._checked(1j * probe))
                return all(moved.is_complex() and moved.imag.any() for moved in results)
            except (RuntimeError, TypeError, ValueError):
                return False

    def changes_values(self, like: Tensor) -> bool:
        """Whether it does more than move the pixels: it then gives a flat image another largest value."""
        flat = torch.full(_slices(like).shape, _FLAT, device="cpu")
        highests = _probed(lambda: float(self._checked(flat).abs().max()))
        return any(highest and abs(highest / _FLAT - 1) > 0.01 for highest in highests)


def air_of(image: Tensor) -> Tensor | float:
    """Each slice's usual value at its edge, where that is below zero, as in Hounsfield units. Else zero."""
    if image.is_complex() or image.ndim < 2:
        return 0.0
    edge = torch.cat([image[..., [0, -1], :].flatten(-2), image[..., [0, -1]].flatten(-2)], -1)
    return edge.median(-1).values.clamp_max(0)[..., None, None]


def _slices(image: Tensor) -> Tensor:
    return image.reshape(-1, *image.shape[-2:])
