"""Between images ``(batch, y, x)`` and the window kernels' buffers ``(rows, batch, columns)``.

With few views, as in a subset, this takes as long as the projection unless it is done in blocks and by all threads.
"""

from typing import Any

import numpy as np

from diffrecon._kernels.cpu.runtime import kernel

_BLOCK = 8  # lines that are read side by side; more would evict each other where the image's width is a power of two


@kernel
def lay_out(first: int, last: int, images: Any, steep: bool, margin: int, buffer: Any) -> None:
    """Fill the buffer's rows ``first:last``, after a margin. They are the images' rows if ``steep``, else columns."""
    for n in range(len(images)):
        if steep:
            for r in range(first, last):
                for c in range(np.uint64(images.shape[2])):
                    buffer[r, n, np.uint64(margin) + c] = images[n, r, c]
            continue
        for left in range(0, images.shape[1], _BLOCK):
            for r in range(np.uint64(first), np.uint64(last)):
                for c in range(np.uint64(left), np.uint64(min(left + _BLOCK, images.shape[1]))):
                    buffer[r, n, np.uint64(margin) + c] = images[n, c, r]


@kernel
def add_back(first: int, last: int, buffer: Any, steep: bool, images: Any) -> None:
    """Add a buffer without a margin to the images' rows ``first:last``."""
    for n in range(len(images)):
        if steep:
            for r in range(first, last):
                for c in range(np.uint64(images.shape[2])):
                    images[n, r, c] += buffer[r, n, c]
            continue
        for left in range(0, images.shape[2], _BLOCK):
            for r in range(np.uint64(first), np.uint64(last)):
                for c in range(np.uint64(left), np.uint64(min(left + _BLOCK, images.shape[2]))):
                    images[n, r, c] += buffer[c, n, r]
