"""Arrays that lie in files. Each page that is touched stays in the process's memory until it is released."""

import contextlib
import itertools
import math
import mmap
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

from diffrecon.io._files import PathLike

_BLOCK = 1 << 22  # values that are touched between two releases
_maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()


def watched(array: Any) -> Any:
    """The array. If it maps a file, ``release`` now covers it."""
    owner = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, mmap.mmap) and getattr(array, "mode", "c") != "c":  # whose changes live only in its pages
        _maps.add(owner)
    return array


def release() -> None:
    """Give the touched pages back to the system, which keeps their content."""
    for pages in list(_maps):
        with contextlib.suppress(AttributeError, ValueError):  # Windows has no such call, and a map may be closed
            pages.madvise(mmap.MADV_DONTNEED)


def blocks(array: Any) -> Iterator[Any]:
    """Its values in order, as runs of whole planes, with the pages of each released after it."""
    for place in places(array.shape):
        yield array[place] if array.ndim > 2 else array[None]


def places(shape: tuple[int, ...]) -> Iterator[tuple[Any, ...]]:
    """The indices of those runs."""
    if len(shape) < 3:
        yield ()
        return
    step = max(_BLOCK // max(math.prod(shape[-2:]), 1), 1)
    for leading, first in itertools.product(np.ndindex(shape[:-3]), range(0, shape[-3], step)):
        yield *leading, slice(first, first + step)
        release()


def on_disk(parts: Iterator[Any], shape: tuple[int, ...], folder: PathLike | None) -> Any:
    """The tensors one after the other, as a float32 array in a file that vanishes with it."""
    with tempfile.TemporaryFile(dir=folder) as file:
        for part in parts:
            file.write(part.float().contiguous().numpy(force=True).data)
            del part  # before the next one is made
        file.flush()
        return watched(np.memmap(file, np.float32, "r+", shape=shape))


def write_values(file: Any, array: Any) -> None:
    for block in blocks(array):
        file.write(np.ascontiguousarray(block).reshape(-1).view(np.uint8))
