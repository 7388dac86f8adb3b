"""Working through a large scan a few views at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor


def split_views(shape: Sequence[int], rays: int) -> list[slice]:
    """Runs of whole views with at most this many rays each, or else single views."""
    views, *others = shape
    size = max(1, rays // math.prod(others))
    return [slice(first, min(first + size, views)) for first in range(0, views, size)]


class Chunked:
    """One kernel for each range of the data. They are kept if they are few, and rebuilt on each call if not."""

    def __init__(self, build: Callable[[int], Any], sizes: list[int], keep: bool) -> None:
        self.build, self.sizes = build, sizes
        self.kept = [build(k) for k in range(len(sizes))] if keep else None

    def _kernels(self) -> Iterator[Any]:
        return iter(self.kept or map(self.build, range(len(self.sizes))))

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), sum(self.sizes))
        for kernel, part in zip(self._kernels(), y.split(self.sizes, 1)):
            part.copy_(kernel.forward(x))
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        parts = (kernel.adjoint(part.contiguous()) for kernel, part in zip(self._kernels(), y.split(self.sizes, 1)))
        x = next(parts)
        for part in parts:
            x += part
        return x
