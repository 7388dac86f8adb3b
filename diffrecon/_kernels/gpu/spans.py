"""Which inputs an output of a gather must visit."""

from typing import Any

import triton
import triton.language as tl

from diffrecon._kernels.gpu.march import SLACK


@triton.jit
def within(a: tl.tensor, b: tl.tensor, size: tl.tensor) -> Any:
    """The first of the indices below ``size`` that lie between two positions, and how many there are."""
    first = tl.minimum(tl.maximum(tl.ceil(tl.minimum(a, b) - SLACK), 0.0), size * 1.0)
    last = tl.maximum(tl.minimum(tl.floor(tl.maximum(a, b) + SLACK), size - 1.0), -1.0)
    return first.to(tl.int32), (last - first).to(tl.int32) + 1
