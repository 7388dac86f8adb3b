"""How images and data lie in memory for the kernels.

Samples of a batch lie side by side in groups of up to four, so one load serves them all. An image is stored twice, as
``(z, y, x)`` and as ``(z, x, y)``. A ray that marches along x reads the second, so neighbouring rays always read
neighbouring memory. A border of zeros spares the loops all tests of bounds.
"""

import math
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

_BORDER = 2  # a sample lies just over one voxel outside at most, and has a neighbour
BORDER = tl.constexpr(_BORDER)


def group_size(batch: int, most: int = 4, atomic: bool = False) -> int:
    """Four float32 values fill the widest load. An atomic addition takes one, and a group would cost it barriers."""
    return 1 if atomic else math.gcd(batch, most)


def grouped(x: Tensor, samples: int) -> Tensor:
    """A view of ``(batch, ...)`` as ``(groups, ..., samples)``."""
    return x.unflatten(0, (-1, samples)).movedim(1, -1)


class Images:
    """A batch of images of shape ``(slices, rows, columns)``, at first empty. ``flat`` ones have no border in z."""

    def __init__(self, like: Tensor, shape: tuple[int, ...], flat: bool, samples: int) -> None:
        borders = (0 if flat else _BORDER, _BORDER, _BORDER)
        depth, height, width = (size + 2 * border for size, border in zip(shape, borders))
        self.shape, self.samples, self.groups = shape, samples, len(like) // samples
        self.memory = like.new_zeros(self.groups, 2, depth, height * width, samples)
        inside = (slice(None), *(slice(border, border + size) for size, border in zip(shape, borders)))
        self.upright = self.memory[:, 0].unflatten(2, (height, width))[inside]
        self.turned = self.memory[:, 1].unflatten(2, (width, height)).transpose(2, 3)[inside]

    def fill(self, x: Tensor) -> "Images":
        for copy in (self.upright, self.turned):
            copy.copy_(grouped(x.view(-1, *self.shape), self.samples))
        return self

    def total(self) -> Tensor:
        """``(batch, voxels)``: the sum of both copies."""
        return (self.upright + self.turned).movedim(-1, 1).reshape(self.groups * self.samples, -1)


@triton.jit
def strides(axis: tl.tensor, group: tl.tensor, shape: tl.tensor, FLAT: tl.constexpr) -> Any:
    """For a march along an axis: the first voxel's cell, and the steps in cells along it and along ``a``."""
    slices, rows, columns = shape
    one = tl.full((), 1, group.dtype)
    height, width = one * rows + 2 * BORDER, one * columns + 2 * BORDER
    plane = height * width
    size = plane if FLAT else plane * (slices + 2 * BORDER)
    forward = tl.where(axis == 0, plane, tl.where(axis == 1, width, height))
    down = tl.where(axis == 0, width, plane)
    origin = (2 * group + (axis == 2).to(group.dtype)) * size + BORDER * (forward + 1)
    return origin if FLAT else origin + BORDER * down, forward, down


@triton.jit
def at(memory: tl.tensor, cell: tl.tensor, SAMPLES: tl.constexpr) -> Any:
    """Pointers ``(BLOCK, SAMPLES)`` to a cell of each item."""
    return memory + cell * SAMPLES + tl.arange(0, SAMPLES)[None, :]


@triton.jit
def of_samples(array: tl.tensor, size: tl.tensor, group: tl.tensor, index: tl.tensor, SAMPLES: tl.constexpr) -> Any:
    """Pointers ``(BLOCK, SAMPLES)`` into a plain ``(batch, size)`` array."""
    return array + (group * SAMPLES + tl.arange(0, SAMPLES)[None, :]) * size + index
