"""Copying a volume to or from the layout ``(rows, columns, slices)``, in which kernels take z as the vector axis."""

from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._kernels.cpu.runtime import kernel, parallel


@kernel
def _turn(first: int, last: int, image: Any, turned: Any, border: int, slab: Any, back: bool) -> None:
    slices, _, columns = image.shape
    for row in range(first, last):
        if back:
            for x in range(columns):
                line = turned[row + border, x + border]
                for z in range(slices):
                    slab[z, x] = line[z]
        for z in range(slices):
            source, target = (slab[z], image[z, row]) if back else (image[z, row], slab[z])
            for x in range(columns):
                target[x] = source[x]
        if not back:
            for x in range(columns):
                line = turned[row + border, x + border]
                for z in range(slices):
                    line[z] = slab[z, x]


def turn(image: Tensor, turned: Tensor, border: int, back: bool = False) -> None:
    """Fill ``turned`` from a contiguous ``image``, inside a border of rows and columns; or ``back``."""

    def work(first: int, last: int, image: Any, turned: Any) -> None:
        # Slices often lie a power of two apart, and so evict each other from the cache. The rows of this slab do not.
        slab = np.empty((len(image), image.shape[2] | 1), image.dtype)
        _turn(first, last, image, turned, border, slab, back)

    parallel(work, image.shape[1], image.numel(), image, turned, pieces=1)
