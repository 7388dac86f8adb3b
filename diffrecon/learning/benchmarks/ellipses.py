"""DIVal's sparse-view CT of random ellipses.

Baguer, Leuschner and Schmidt, Inverse Problems 36, 094004 (2020). The constants are those of DIVal 0.6.2.
"""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.learning.benchmarks import rivals
from diffrecon.learning.benchmarks.base import Benchmark, Rival
from diffrecon.operators import projector

_PIXELS, _FINER_PIXELS = 128, 400
_VIEWS, _BINS = 30, 183
_NOISE = 0.025  # of a scan's mean magnitude
_USUAL_COUNT, _MOST = 40, 70  # ellipses in an image
_SPLITS = ((32_000, 42), (3_200, 2), (3_200, 1))  # the size and the seed for training, validation and test


def _draw(random: np.random.RandomState) -> NDArray[np.float64]:
    """Rows of values, two half-axes, two coordinates and rotations. DIVal draws its numbers in this order."""
    values = random.uniform(-0.4, 1.0, (1, _MOST))
    half_axes = 0.2 * random.exponential(1.0, (2, _MOST))
    centres = random.uniform(-0.9, 0.9, (2, _MOST))
    rotations = random.uniform(0.0, 2 * math.pi, (1, _MOST))
    return np.concatenate([values, half_axes, centres, rotations])[:, : random.poisson(_USUAL_COUNT)]


def _rasterize(ellipses: NDArray[np.float64]) -> Tensor:
    """The sum at the pixels' centres. Each ellipse covers one run of each column, so it steps up and down again."""
    value, a, b, x0, y0, rotation = ellipses[:, :, None]
    cos, sin = np.cos(rotation), np.sin(rotation)
    places = np.linspace(-1, 1, _PIXELS)
    x = places - x0
    # The ellipse's equation is a quadratic in y, and the run lies between its roots.
    width_squared = (a * cos) ** 2 + (b * sin) ** 2
    middle = y0 + x * cos * sin * (a**2 - b**2) / width_squared
    half = a * b * np.sqrt(np.maximum(width_squared - x**2, 0)) / width_squared

    # Whole numbers cancel exactly, so the background stays at zero.
    heights = np.rint(value * 2**40).astype(np.int64)
    steps, columns = np.zeros((_PIXELS + 1, _PIXELS), np.int64), np.arange(_PIXELS)
    np.add.at(steps, (np.searchsorted(places, middle - half), columns), heights)
    np.add.at(steps, (np.searchsorted(places, middle + half), columns), -heights)
    rising_rows = steps.cumsum(0)[:-1]
    return torch.from_numpy(rising_rows[::-1].astype(np.float32))


class _Images:
    def __init__(self, count: int, seed: int) -> None:
        random = np.random.RandomState(seed)
        self.ellipses = [_draw(random) for _ in range(count)]

    def __len__(self) -> int:
        return len(self.ellipses)

    def __getitem__(self, index: int) -> Tensor:
        image = _rasterize(self.ellipses[index])
        image = torch.where(image != 0, image - image.min(), 0)
        return image / image.max()


def dival_beam(views: int, bins: int, field: float) -> ParallelBeam:
    """Views in the middles of even steps over half a turn, and bins across the diagonal of a square of this side."""
    angles = (torch.arange(views, dtype=torch.float64, device="cpu") + 0.5) * math.pi / views
    return ParallelBeam(angles, bins, spacing=field * math.sqrt(2) / bins)


class Ellipses(Benchmark):
    _published: ClassVar = {
        "FBP": {"psnr": 24.18},
        "Total variation": {"psnr": 27.96},
        "FBP and U-Net": {"psnr": 29.36},
        "Learned primal-dual": {"psnr": 32.27},
    }
    _tuned_on = 32

    def __init__(self, **options: Any) -> None:
        beam = dival_beam(_VIEWS, _BINS, _PIXELS)
        A = projector(beam, Grid((_PIXELS, _PIXELS)))
        finer = projector(beam, Grid((_FINER_PIXELS, _FINER_PIXELS), _PIXELS / _FINER_PIXELS))
        super().__init__([_Images(*split) for split in _SPLITS], A, noise=_NOISE, simulate=finer, **options)

    def _rivals(self) -> dict[str, Rival]:
        return {"FBP": rivals.filtered_back_projection(), "Total variation": rivals.total_variation(0.09, 150)}
