"""Batches of clean patches, on which a denoiser trains."""

import itertools
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset

from diffrecon import _checks
from diffrecon.learning.data.cutting import cut, varied
from diffrecon.learning.data.examples import as_example
from diffrecon.learning.data.random import mix, seeded
from diffrecon.learning.data.seeded_data import SeededData, length_of
from diffrecon.learning.data.sources import NativeImages
from diffrecon.learning.data.splits import check_apart, divide, is_share
from diffrecon.priors import level

_VALIDATED, _VALIDATED_WITH_SCANS = 256, 48  # patches
_PARTS = 5
Pool = tuple[Any, Sequence[int]]  # a source, and those of its items that belong to a split


class _Draws(Dataset[dict[str, Tensor]]):
    """All the randomness of item ``epoch * len + k`` follows from that number.

    ``shares`` holds, for each patch of an item, how often each pool gives it.
    """

    def __init__(
        self,
        pools: list[Pool],
        shares: dict[str, list[float]],
        count: int,
        size: tuple[int, ...],
        vary: bool,
        seed: int,
    ) -> None:
        self.pools, self.shares, self.size, self.vary, self.seed = pools, shares, size, vary, seed
        self.count = count if pools else 0

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, key: int) -> dict[str, Tensor]:
        with seeded(mix(self.seed, key)), torch.device("cpu"):
            return {name: self._patch(shares) for name, shares in self.shares.items()} | {"unit": torch.ones(())}

    def _patch(self, shares: list[float]) -> Tensor:
        source, indices = self.pools[int(torch.tensor(shares).multinomial(1))]
        item = source[indices[int(torch.randint(len(indices), ()))]]
        image = _slice_of(item) if len(self.size) == 2 else _slab_of(item, self.size[0])
        return (varied if self.vary else cut)(image / level(image, image.ndim, "typical"), self.size[-1])


def _shares(name: str, given: Any, sources: int) -> list[float]:
    if not hasattr(given, "__len__"):
        raise TypeError(f"{name} must be True, False or a list of shares, got {given!r}")
    if len(given) != sources:
        raise ValueError(f"{name} must hold a number for each of the {sources} sources, got {len(given)}")
    return [_checks.positive(f"each of {name}", share) for share in given]


def _one_of(item: Any, ndim: int) -> Tensor:
    image = as_example(item)["x"]
    if image.ndim < ndim:
        raise ValueError(f"each image must have {ndim} axes or more, got shape {tuple(image.shape)}")
    images = image.reshape(-1, *image.shape[-ndim:])
    return images[int(torch.randint(len(images), ()))]


def _checked(image: Tensor) -> Tensor:
    _checks.finite("each image", image)
    return (image.abs() if image.is_complex() else image).float()


def _slice_of(item: Any) -> Tensor:
    return _checked(_one_of(item, 2))


def _slab_of(item: Any, slices: int) -> Tensor:
    """Consecutive slices, the first of which is drawn at random. Only these are converted, however large the volume."""
    volume = _one_of(item, 3)
    if len(volume) < slices:
        raise ValueError(f"patches of {slices} slices need volumes at least that thick, got {len(volume)}; lower size")
    return _checked(volume.narrow(0, int(torch.randint(len(volume) - slices + 1, ())), slices))


def _in_slabs(item: Any, slices: int) -> list[Tensor]:
    """A lone volume in parts, of which some can be held out."""
    volume = _one_of(item, 3)
    return list(volume.tensor_split(min(max(len(volume) // slices, 1), _PARTS)))


def _size(size: int | Sequence[int]) -> tuple[int, ...]:
    *slices, height, width = size if isinstance(size, (list, tuple)) and len(size) > 1 else (size, size)
    if len(slices) > 1 or height != width:
        raise ValueError(f"size must be a square's side, or (slices, side, side), got {size!r}")
    side = _checks.integer("size", width, 8, 4096)
    return *(_checks.integer("the slices in size", count, 2, 4096) for count in slices), side, side


def _sources(name: str, given: Any, ndim: int, held_out: bool = False) -> list[Any]:
    """A list of images is one source, and any other list is several."""
    several = isinstance(given, (list, tuple)) and given and not any(hasattr(item, "shape") for item in given)
    several = several and not isinstance(given[0], dict)
    sources = [
        NativeImages(s, held_out, ndim) if isinstance(s, (str, os.PathLike)) else s
        for s in (given if several else [given])
    ]
    for source in sources:
        length_of(name, source)
    return sources


class Patches(SeededData):
    """Batches of clean patches. On these, ``train`` teaches the network of a ``dr.Diffusion`` to remove noise.

    Each image is divided by its typical value first, so sources may differ in their units and their sizes. Of a
    complex image, the magnitude is taken.

    Args:
        source: A folder or file of pictures, NIfTI or DICOM, whose volumes are sliced along every axis that has about
            square pixels. Or ``RandomPhantoms``, or any sequence of images. Or a list of these.
        size: A patch's side, in pixels. Or ``(slices, side, side)``, for a network with ``ndim=3`` or ``neighbours``.
            Such patches are cut from volumes, and memory then follows the patch and not the volume.
        count: Patches in an epoch. Each epoch draws new ones.
        shares: How often each of several sources is drawn. By default, equally.
        validation: Sources of its own, or the fraction to hold out of each, as for ``DataModule``.
        augment: Turn, zoom and mirror the patches, vary their contrast, and insert small lesions.
        scans: Also train through the solver, on small CT and emission scans of the patches. That is some ten times
            slower, so it suits a network that has learned to denoise. A list gives other shares for the emission scans.
        batch_size, workers, seed: As for ``DataModule``.

    Example:
        >>> data = dr.learning.Patches(dr.learning.RandomPhantoms(dr.Grid((64, 64))), size=32)
        >>> next(iter(data.train_dataloader()))["x"].shape
        torch.Size([8, 32, 32])
    """

    def __init__(
        self,
        source: Any,
        size: int | Sequence[int] = 64,
        count: int = 8000,
        *,
        shares: Sequence[float] | None = None,
        validation: Any = 0.15,
        augment: bool = True,
        scans: bool | Sequence[float] = False,
        batch_size: int = 8,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, workers, seed)
        shape, count = _size(size), _checks.integer("count", count)
        self.ndim = len(shape)
        if scans is not False and self.ndim == 3:
            raise ValueError("scans are simulated of slices only; leave it out, or give size one number")
        augment = _checks.choice("augment", augment, (True, False))
        by_share = is_share(validation) and not isinstance(validation, str)  # which here is a path
        sources = _sources("source", source, self.ndim, by_share and validation != 0)
        drawn = {"x": _shares("shares", [1] * len(sources) if shares is None else list(shares), len(sources))}
        if scans is not False:
            drawn["activity"] = drawn["x"] if scans is True else _shares("scans", scans, len(sources))

        held: list[Pool]
        if by_share:
            fraction = _checks.number("validation", validation, 0, 1, closed=True)
            if self.ndim == 3 and fraction:
                sources = [_in_slabs(s[0], shape[0]) if len(s) == 1 else s for s in sources]
            splits = [divide(s, fraction, 0.0, self.seed) for s in sources]
            training = [(s, split[0]) for s, split in zip(sources, splits)]
            held = [(s, split[1]) for s, split in zip(sources, splits) if split[1]]
        else:
            training = [(s, list(range(len(s)))) for s in sources]
            held = [(s, range(len(s))) for s in _sources("validation", validation, self.ndim)]
            for (own, _), other in itertools.product(held, sources):
                check_apart("validation", own, other)
        validated = min(count, _VALIDATED_WITH_SCANS if "activity" in drawn else _VALIDATED)
        self._settings |= {"size": shape, "count": count, "shares": list(drawn.values()), "augment": augment}
        self._parts = [
            _Draws(list(training), drawn, count, shape, augment, self.seed),
            _Draws(held, dict.fromkeys(drawn, [1.0] * len(held)), validated, shape, False, mix(self.seed, 1)),
            [],
        ]
