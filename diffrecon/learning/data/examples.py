"""The examples of one split, and their batches."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler, default_collate

from diffrecon._tensors import as_tensor
from diffrecon.learning.data.augment import Augmentation, air_of
from diffrecon.learning.data.random import mix, seeded
from diffrecon.learning.data.simulation import Example, Simulation
from diffrecon.learning.data.sources import RandomPhantoms

_NOISE, _SOURCE = 1, 2  # keep the two streams of random numbers apart


def as_example(item: Any) -> Example:
    """A source's item as a dict whose truth is ``"x"``. One with data ``"y"`` is measured."""
    if isinstance(item, tuple) and item and hasattr(item[0], "shape"):
        raise TypeError('a source must give images or dicts, got a tuple; return {"x": image, "attenuation": ...}')
    if not isinstance(item, Mapping):
        return {"x": as_tensor("each image", item).cpu()}
    example = dict(item)
    if "x" not in example and "image" in example:
        example["x"] = example.pop("image")
    if "y" in example:
        return example
    if "x" not in example:
        raise ValueError(f'a source\'s dicts must hold an image "x" or data "y", got {", ".join(map(repr, item))}')
    example = {key: value.cpu() if isinstance(value, Tensor) else value for key, value in example.items()}
    return {key: value for key, value in example.items() if value is not None} | {"x": as_tensor("x", example["x"])}


class Examples(Dataset[Example]):
    """Item ``epoch * len + k`` is example ``k`` as that epoch sees it. All its randomness follows from that number."""

    def __init__(self, source: Any, indices: list[int], simulate: Simulation, seed: int) -> None:
        self.source, self.indices, self.simulate, self.seed = source, indices, simulate, seed
        self.augment: Augmentation | None = None

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[Example]:
        return (self[k] for k in range(len(self)))

    @torch.no_grad()
    def __getitem__(self, key: int) -> Example:
        epoch, place = divmod(key, len(self))
        example = self.clean(place, epoch)
        if "y" in example:
            return example
        with seeded(mix(self.seed, self.indices[place], epoch, _NOISE)):
            return self.simulate(example if self.augment is None else self._augmented(example, self.augment))

    def clean(self, place: int, epoch: int = 0) -> Example:
        """An example as the source gives it."""
        index = self.indices[place]
        if isinstance(self.source, RandomPhantoms):
            return as_example(self.source._draw(index, epoch))
        with seeded(mix(self.seed, index, epoch, _SOURCE)):
            return as_example(self.source[index])

    def images(self, example: Example) -> list[Tensor]:
        """All that must move with the truth."""
        return [as_tensor(key, image) for key in self.simulate.image_keys(example) for image in _each(example[key])]

    def _augmented(self, example: Example, augment: Augmentation) -> Example:
        keys, given = self.simulate.image_keys(example), self.images(example)
        are_guides = [key == "guide" for key in keys for _ in _each(example[key])]
        airs = [air_of(image) if is_guide and augment.is_ours else 0 for image, is_guide in zip(given, are_guides)]
        raised = augment([image - air for image, air in zip(given, airs)])
        moved, result = (image + air for image, air in zip(raised, airs)), dict(example)
        for key in keys:
            images = [next(moved) for _ in _each(example[key])]
            result[key] = images if isinstance(example[key], (list, tuple)) else images[0]
        return result


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value]


def collate(examples: list[Example]) -> Any:
    """One dict of stacked arrays; or the examples as they are, to be solved in turn, if their shapes differ."""
    try:
        if all(example.keys() == examples[0].keys() for example in examples):
            return default_collate(examples)
    except (RuntimeError, TypeError):
        pass
    return examples


class EpochSampler(DistributedSampler[int]):
    def __iter__(self) -> Iterator[int]:
        return (self.epoch * len(self.dataset) + k for k in super().__iter__())  # type: ignore[arg-type]
