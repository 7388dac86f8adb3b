"""MR-guided low-count PET of BrainWeb's heads, with lesions that the guide does not show.

In the manner of Mehranian and Reader, IEEE Trans. Radiat. Plasma Med. Sci. 5, 54 (2021), as slices and as volumes.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from diffrecon import datasets
from diffrecon.evaluation import relative_error
from diffrecon.geometry import Grid, PETScanner
from diffrecon.learning.benchmarks.base import Benchmark, Choices, Method, Rival, Scores
from diffrecon.learning.benchmarks.rivals import around
from diffrecon.learning.data.examples import collate
from diffrecon.learning.data.simulation import Example, resized
from diffrecon.learning.training.batches import Batch
from diffrecon.operators import GaussianBlur, projector
from diffrecon.priors import Denoiser
from diffrecon.solvers import MAPEM, MLEM

_PIXELS, _SLICES, HEADS = 256, slice(45, 130), (slice(12), slice(12, 14), slice(14, 16))
_RESOLUTION, _COUNTS, _BACKGROUND = 4.5, 5e5, 0.5
_SLAB, _RINGS, _SLAB_COUNTS = slice(56, 120), 16, 16e6
_SCORED = slice(4, 28)  # the outer slices are seen by few lines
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


def filtered_mlem(iterations: int, fwhm: float) -> Method:
    def solve(y: Tensor, A: Any, **arguments: Any) -> Tensor:
        return GaussianBlur(A.grid, fwhm)(MLEM(iterations)(y, A, **arguments))

    return solve


def _bowsher(weight: float, nearest: int, size: int, iterations: int) -> Method:
    """The asymmetric form, in which a pixel is drawn only toward the neighbours that it chose.

    It has no energy, unlike ``dr.priors.Bowsher``, but it scores better here.
    """

    def solve(y: Tensor, A: Any, background: Tensor, guide: Tensor) -> Tensor:
        pixels = torch.arange(guide[0].numel(), device=guide.device).view(guide[0].shape)
        shifts = [shift for shift in itertools.product(range(-(size // 2), size // 2 + 1), repeat=2) if any(shift)]
        neighbours = torch.stack([pixels.roll(shift, (0, 1)).flatten() for shift in shifts], 1)  # the edges are air
        unlikeness = (guide.flatten(1)[:, neighbours] - guide.flatten(1)[:, :, None]).abs()
        ranks = unlikeness.topk(nearest, largest=False).indices
        chosen = neighbours.expand_as(unlikeness).gather(2, ranks).mT.flatten(1)

        def halfway(x: Tensor) -> Tensor:  # De Pierro's target for a quadratic penalty
            values = x.flatten(1).gather(1, chosen).unflatten(1, (nearest, -1))
            return (x + values.mean(1).view_as(x)) / 2

        return MAPEM(Denoiser(halfway, weight), iterations, subsets=8)(y, A, background=background)

    return solve


def _unguided(batch: Batch) -> Batch:
    return {key: value for key, value in batch.items() if key != "guide"}


def _shifted(batch: Batch, pixels: int) -> Batch:
    return {**batch, "guide": batch["guide"].roll(pixels, -1)}


class Brain(Benchmark):
    _variants: ClassVar = {
        "without the guide": _unguided,
        "guide shifted by 2 mm": functools.partial(_shifted, pixels=1),
        "guide shifted by 4 mm": functools.partial(_shifted, pixels=2),
    }

    def __init__(self, **options: Any) -> None:
        volumes = heads()
        splits = [
            _Heads([labels for head in volumes[chosen] for labels in head[_SLICES]], training=role == 0)
            for role, chosen in enumerate(HEADS)
        ]
        scanner = PETScanner(320, 200.0)
        A = projector(scanner, Grid((_PIXELS // 2,) * 2, 2.0), resolution=_RESOLUTION)
        finer = projector(scanner, Grid((_PIXELS,) * 2, 1.0), resolution=_RESOLUTION)
        super().__init__(splits, A, counts=_COUNTS, background=_BACKGROUND, simulate=finer, **options)

    @staticmethod
    def _collate(examples: list[Example]) -> Any:
        return {key: value for key, value in collate(examples).items() if key not in _REGIONS}

    def _measure(self, x: Tensor, batch: Batch) -> dict[str, Tensor]:
        return {name: relative_error(x * batch[name], batch["x"] * batch[name], 2) for name in _REGIONS}

    def _merit(self, scores: Scores) -> float:
        return -scores["tissue"]

    def _rivals(self) -> dict[str, Rival]:
        filtered: Choices = {"iterations": [30, 50, 70, 100, 140], "fwhm": [2.0, 2.5, 3.0, 3.5, 4.0, 5.0, 6.0]}
        guided: Choices = {
            "weight": around(1.6, 1.3),
            "nearest": [4, 6, 8, 12, 16, 20, 24, 32],
            "size": [5, 7, 9, 11, 13, 15],
            "iterations": [40],
        }
        return {"Filtered MLEM": Rival(filtered_mlem, filtered), "Bowsher": Rival(_bowsher, guided)}


class Brain3D(Brain):
    _scored_together, _tuned_on = 1, 2

    def __init__(self, **options: Any) -> None:
        volumes = heads()
        splits = [
            _Heads([head[_SLAB] for head in volumes[chosen] for _ in range(_DRAWS if role else 1)], training=role == 0)
            for role, chosen in enumerate(HEADS)
        ]
        scanner, slices = PETScanner(320, 200.0, _RINGS, 4.0, span=3), _SLAB.stop - _SLAB.start
        A = projector(scanner, Grid((slices // 2, _PIXELS // 2, _PIXELS // 2), 2.0), resolution=_RESOLUTION)
        finer = projector(scanner, Grid((slices, _PIXELS, _PIXELS), 1.0), resolution=_RESOLUTION)
        Benchmark.__init__(self, splits, A, counts=_SLAB_COUNTS, background=_BACKGROUND, simulate=finer, **options)

    def _measure(self, x: Tensor, batch: Batch) -> dict[str, Tensor]:
        return {name: relative_error(*((v * batch[name])[:, _SCORED] for v in (x, batch["x"])), 3) for name in _REGIONS}
