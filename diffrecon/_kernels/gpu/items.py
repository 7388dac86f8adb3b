"""What each program works on."""

from typing import Any

import triton
import triton.language as tl


@triton.jit
def items(batch: tl.tensor, count: tl.tensor, BLOCK: tl.constexpr, SAMPLES: tl.constexpr) -> Any:
    """This program's items ``(1, BLOCK)`` and samples ``(SAMPLES, 1)`` as 64-bit indices, and which of each exist."""
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(count, BLOCK)
    item = program % blocks * BLOCK + tl.arange(0, BLOCK)[None, :]
    sample = program // blocks * SAMPLES + tl.arange(0, SAMPLES)[:, None]
    return item, sample, item < count, sample < batch
