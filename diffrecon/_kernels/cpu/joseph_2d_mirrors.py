"""One square image as a batch of its eight mirror images, along an eighth of the rays.

The batch kernels find each sample's place and weights once for all eight, and need no permutes.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.cpu.batch_vectors import BAND, MARGIN, gather_rays, padded, scatter_rays
from diffrecon._kernels.cpu.joseph_2d import Joseph2D
from diffrecon._kernels.cpu.runtime import arrays, kernel, parallel
from diffrecon._kernels.cpu.window import LANES
from diffrecon._kernels.tables.mirrored_rays import MIRRORS, MirroredRays
from diffrecon._kernels.tables.rays_2d import Rays2D

_LANES = (0,) * MIRRORS
_FEWEST_VIEWS = 90  # below this, laying out eight images takes more than is saved
_LEAST_SHARING = 7  # rays for each that is left; those on a mirror's axis have fewer partners
_LARGEST_BATCH = 1 if LANES == 16 else 7  # beyond this, a batch shares as much by itself
_ROUNDING = 100  # epsilons of float64, by which sines and cosines leave mirrored rays apart
_TILE = 16  # pixels along the side of a block that stays in the cache while it is transposed


@kernel
def _spread(first: int, last: int, image: Any, array: Any) -> None:
    end = len(image) - 1
    for left in range(0, len(image), _TILE):
        for r in range(first, last):
            for c in range(left, min(left + _TILE, len(image))):
                for flips, (row, column) in enumerate(((r, c), (r, end - c), (end - r, c), (end - r, end - c))):
                    array[r, MARGIN + c, flips], array[r, MARGIN + c, 4 + flips] = (
                        image[row, column],
                        image[column, row],
                    )


@kernel
def _collect(first: int, last: int, array: Any, image: Any) -> None:
    end = len(image) - 1
    for left in range(0, len(image), _TILE):
        for r in range(first, last):
            for c in range(left, min(left + _TILE, len(image))):
                for flips, (down, right) in enumerate(((0, 0), (0, 1), (1, 0), (1, 1))):
                    upright = array[end - r if down else r, MARGIN + (end - c if right else c), flips]
                    turned = array[end - c if down else c, MARGIN + (end - r if right else r), 4 + flips]
                    image[r, c] += upright + turned


class _Mirrors:
    def __init__(self, rays: MirroredRays, lines: Rays2D) -> None:
        self.side, self.length, self.index, self.count = lines.shape[0], lines.length, rays.index, len(rays.start)
        numbers = torch.arange(self.count, dtype=torch.int32, device="cpu")
        self.table = tuple(arrays(numbers, rays.start.to(self.length), rays.slope.to(self.length)))
        self.cost = 2 * self.count * self.side

    def forward(self, x: Tensor) -> Tensor:
        y, (array, _) = x.new_empty(len(x), len(self.index)), padded(x, self.side, self.side, MIRRORS)
        for image, data in zip(x.view(len(x), self.side, self.side), y):
            sums = x.new_zeros(self.count, MIRRORS)
            parallel(_spread, self.side, array.numel(), image, array)
            parallel(gather_rays, self.count, self.cost, array, self.table, sums, _LANES, pieces=4)
            torch.mul(sums.view(-1).index_select(0, self.index), self.length, out=data)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), self.side, self.side)
        for image, data in zip(x, y):
            sums = y.new_zeros(self.count * MIRRORS).index_add_(0, self.index, data * self.length).view(-1, MIRRORS)
            array, _ = padded(y, self.side, self.side, MIRRORS)
            parallel(scatter_rays, len(array) // BAND, self.cost, array, self.table, sums, _LANES, pieces=4)
            parallel(_collect, self.side, array.numel(), array, image)
        return x.flatten(1)


class Mirrored2D:
    """``Joseph2D``, through mirrors where that pays. ``table`` gives the rays in a precision."""

    def __init__(self, table: Callable[[torch.dtype], Rays2D], dtype: torch.dtype, device: torch.device) -> None:
        self.table, self.dtype, self.plain = table, dtype, Joseph2D(table(dtype), device)

    @cached_property
    def mirrors(self) -> _Mirrors | None:
        lines = self.plain.lines
        if lines.shape[0] != lines.shape[1] or len(lines) < _FEWEST_VIEWS * max(lines.shape[0], _FEWEST_VIEWS):
            return None
        tolerance = max(torch.finfo(self.dtype).eps, _ROUNDING * torch.finfo(torch.float64).eps)
        with torch.inference_mode(False), torch.no_grad():
            rays = MirroredRays.of(self.table(torch.float64), tolerance)
        return None if rays is None or len(rays.start) * _LEAST_SHARING > len(lines) else _Mirrors(rays, lines)

    def _kernel(self, batch: int) -> Any:
        return (batch <= _LARGEST_BATCH and self.mirrors) or self.plain

    def forward(self, x: Tensor) -> Tensor:
        return self._kernel(len(x)).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._kernel(len(y)).adjoint(y)
