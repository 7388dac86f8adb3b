"""MR-guided low-count PET of BrainWeb's heads, with lesions that the guide does not show.

In the manner of Mehranian and Reader, IEEE Trans. Radiat. Plasma Med. Sci. 5, 54 (2021), as slices and as volumes.
"""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from diffrecon import datasets
from diffrecon.evaluation import relative_error
from diffrecon.geometry import Grid, PETScanner
from diffrecon.learning.benchmarks.base import Benchmark, Choices, Rival, Scores
from diffrecon.learning.benchmarks.rivals import around, bowsher, filtered_mlem
from diffrecon.learning.data.examples import collate
from diffrecon.learning.data.simulation import Example, resized
from diffrecon.learning.training.batches import Batch
from diffrecon.operators import projector

_PIXELS, _SLICES, HEADS = 256, slice(45, 130), (slice(12), slice(12, 14), slice(14, 16))
_RESOLUTION, _COUNTS, _BACKGROUND = 4.5, 5e5, 0.5
_RING = 320, 200.0  # detectors, and their radius
_SLAB, _RINGS, _SLAB_COUNTS = slice(56, 120), 16, 16e6
_DRAWS = 4  # scans of each head that is scored, so that its lesions' mean does not rest on a few
_FIELD_STEP = 32  # mm between the random values of the uptake's field

# By label: air, CSF, grey, white, fat, muscle, skin, skull, vessels, around fat, dura, marrow.
UPTAKE = (0, 0, 96, 32, 8, 16, 16, 4, 16, 8, 8, 8)
T1 = (0, 0.2, 0.55, 0.8, 1, 0.5, 0.6, 0.1, 0.3, 0.8, 0.4, 0.9)
_ATTENUATION = (0, *[0.0096] * 6, 0.0143, *[0.0096] * 4)
_GREY, _WHITE = 2, 3
_LESIONS = {2: 3, 3: 10}  # in a slice, and in a volume
_LESION_UPTAKE, _LESION_RADII = 144, (2, 6)
_GUIDE_NOISE = 0.02
_REGIONS = ("tissue", "lesions")  # where the error is scored: the pixels that they fill by more than half

# For training only. A lesion's few pixels must weigh enough in the loss not to be smoothed away.
_LESION_WEIGHT, _OUTSIDE_WEIGHT = 1.5, 0.1
_MORE_BALLS = 4  # times as many, which then fill a little more of the tissue than the discs do in a slice
_UNGUIDED = 0.1  # the share of empty guides, from which a network learns to do without


def heads() -> list[np.ndarray]:
    """Tissue labels, in the order of the subjects' numbers."""
    with np.load(datasets.fetch("image-brainweb")) as file:
        return [file[name] for name in sorted(file)]


def _halved(image: Tensor) -> Tensor:
    pool = functional.avg_pool2d if image.ndim == 2 else functional.avg_pool3d
    return pool(image[None].float(), 2)[0]


def _lesions(tissue: Tensor, count: int) -> Tensor:
    """Discs or balls around random pixels of the tissue."""
    candidates = tissue.nonzero()
    centres = candidates[torch.randint(len(candidates), (count,))]
    radii = torch.empty(count).uniform_(*_LESION_RADII)
    places = torch.meshgrid(*map(torch.arange, tissue.shape), indexing="ij")
    lesions = torch.zeros_like(tissue)
    for centre, radius in zip(centres.tolist(), radii):
        box = tuple(slice(max(k - _LESION_RADII[1], 0), k + _LESION_RADII[1] + 1) for k in centre)
        lesions[box] |= sum((place[box] - k).square() for place, k in zip(places, centre)) <= radius**2
    return lesions


def _field(shape: torch.Size) -> Tensor:
    """Smooth random factors: cubic within a slice, and linear between slices."""
    knots = torch.empty([size // _FIELD_STEP for size in shape]).uniform_(0.75, 1.25)
    planes = functional.interpolate(knots.view(1, -1, *knots.shape[-2:]), shape[-2:], mode="bicubic")[0]
    return resized(planes, shape).reshape(shape)


class _Heads:
    """Each reading draws a new uptake and a new guide from torch's global generator, which the loader seeds."""

    def __init__(self, labels: Sequence[np.ndarray], training: bool) -> None:
        self.labels, self.training = labels, training

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, index: int) -> Example:
        with torch.device("cpu"):
            return self._draw(torch.from_numpy(self.labels[index][..., ::-1, :].copy()).long())

    def _draw(self, labels: Tensor) -> Example:
        height, width = (_PIXELS - size for size in labels.shape[-2:])
        labels = functional.pad(labels, (width // 2, width - width // 2, height // 2, height - height // 2))
        if self.training:
            labels = labels.flip([axis for axis in range(labels.ndim) if torch.rand(()) < 0.5])
        uptake, t1, attenuation = torch.tensor([UPTAKE, T1, _ATTENUATION])[:, labels]

        tissue = (labels == _GREY) | (labels == _WHITE)
        field = _field(labels.shape)
        lesions = _lesions(tissue, _LESIONS[labels.ndim] * (_MORE_BALLS if self.training and labels.ndim == 3 else 1))
        uptake = torch.where(lesions, _LESION_UPTAKE, uptake * field)
        guide = _halved(t1)
        guide = guide + _GUIDE_NOISE * torch.randn_like(guide)

        example = {"x": uptake, "attenuation": attenuation, "guide": guide}
        in_tissue, in_lesions = _halved(tissue), _halved(lesions)
        if not self.training:
            return example | {"tissue": in_tissue > 0.5, "lesions": in_lesions > 0.5}
        weight = torch.where(in_lesions >= 0.5, _LESION_WEIGHT, torch.where(in_tissue >= 0.5, 1, _OUTSIDE_WEIGHT))
        return example | {"guide": guide * (torch.rand(()) > _UNGUIDED), "loss_weight": weight}


def _unguided(batch: Batch) -> Batch:
    return {key: value for key, value in batch.items() if key != "guide"}


def _shifted(batch: Batch, pixels: int) -> Batch:
    return {**batch, "guide": batch["guide"].roll(pixels, -1)}


class _Brains(Benchmark):
    """What the slices and the volumes share."""

    _variants: ClassVar = {
        "without the guide": _unguided,
        "guide shifted by 2 mm": functools.partial(_shifted, pixels=1),
        "guide shifted by 4 mm": functools.partial(_shifted, pixels=2),
    }
    _scored: ClassVar[slice] = slice(None)  # of an image's first axis
    _filtered: ClassVar[Choices]
    _guided: ClassVar[Choices]

    def __init__(self, splits: list[Any], scanner: PETScanner, shape: tuple[int, ...], **options: Any) -> None:
        """``shape`` is that of the heads, at 1 mm."""
        A = projector(scanner, Grid([size // 2 for size in shape], 2.0), resolution=_RESOLUTION)
        finer = projector(scanner, Grid(shape, 1.0), resolution=_RESOLUTION)
        super().__init__(splits, A, background=_BACKGROUND, simulate=finer, **options)

    @staticmethod
    def _collate(examples: list[Example]) -> Any:
        return {key: value for key, value in collate(examples).items() if key not in _REGIONS}

    def _measure(self, x: Tensor, batch: Batch) -> dict[str, Tensor]:
        def error(region: Tensor) -> Tensor:
            return relative_error((x * region)[:, self._scored], (batch["x"] * region)[:, self._scored], x.ndim - 1)

        return {name: error(batch[name]) for name in _REGIONS}

    def _merit(self, scores: Scores) -> float:
        return -scores["tissue"]

    def _rivals(self) -> dict[str, Rival]:
        return {"Filtered MLEM": filtered_mlem(self._filtered), "Bowsher": Rival(bowsher, self._guided)}


class Brain(_Brains):
    _filtered: ClassVar = {"iterations": [30, 50, 70, 100, 140], "fwhm": [2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0]}
    _guided: ClassVar = {
        "weight": around(1.6, 1.3),
        "nearest": [4, 6, 8, 12, 16, 20, 24, 32],
        "size": [5, 7, 9, 11, 13, 15],
        "iterations": [40],
    }

    def __init__(self, **options: Any) -> None:
        volumes = heads()
        slices = [[labels for head in volumes[chosen] for labels in head[_SLICES]] for chosen in HEADS]
        splits = [_Heads(labels, training=role == 0) for role, labels in enumerate(slices)]
        super().__init__(splits, PETScanner(*_RING), (_PIXELS, _PIXELS), counts=_COUNTS, **options)


class Brain3D(_Brains):
    _scored_together, _tuned_on = 1, 2  # one scan of each head is as much as 48 slices
    _scored = slice(4, 28)  # few lines cross the outer slices
    _filtered: ClassVar = {"iterations": [70, 100, 140, 200, 280, 400, 560], "fwhm": [3.0, 3.5, 4.0, 4.5, 5.0]}
    _guided: ClassVar = {
        "weight": around(1.6, 1.5),
        "nearest": [4, 6, 8, 12, 16, 24, 32],
        "size": [3, 5, 7, 9, 11],
        "iterations": [40],
    }

    def __init__(self, **options: Any) -> None:
        volumes = heads()
        slabs = [[head[_SLAB] for head in volumes[chosen]] for chosen in HEADS]
        scored = [_Heads([slab for slab in own for _ in range(_DRAWS)], training=False) for own in slabs[1:]]
        splits, shape = [_Heads(slabs[0], training=True), *scored], (len(slabs[0][0]), _PIXELS, _PIXELS)
        super().__init__(splits, PETScanner(*_RING, _RINGS, 4.0, span=3), shape, counts=_SLAB_COUNTS, **options)
