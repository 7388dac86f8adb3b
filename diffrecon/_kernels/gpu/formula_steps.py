"""The steps of a traced formula in Triton's language."""

from typing import Any

import triton
import triton.language as tl

#: Each is formatted with the names of its operands.
STEPS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "{} == 0",
    "where": "tl.where({}, {}, {})",
    "maximum": "tl.maximum({}, {}, tl.PropagateNan.ALL)",
    "minimum": "tl.minimum({}, {}, tl.PropagateNan.ALL)",
    "abs": "tl.abs({})",
    "sqrt": "tl.sqrt({})",
    "detach": "{}",
    "log1p": "log1p({})",
    "softplus": "softplus({})",
    "sigmoid": "sigmoid({})",
}


@triton.jit
def log1p(x: tl.tensor) -> Any:
    """The ratio makes up for what ``1 + x`` loses of a small ``x``."""
    kept = (1 + x) - 1
    ratio = tl.where(kept == x, 1.0, x / tl.where(kept == 0, 1.0, kept))
    return tl.where(kept == 0, x, tl.log(1 + x) * ratio)


@triton.jit
def softplus(x: tl.tensor) -> Any:
    return tl.maximum(x, 0.0) + log1p(tl.exp(-tl.abs(x)))


@triton.jit
def sigmoid(x: tl.tensor) -> Any:
    decay = tl.exp(-tl.abs(x))
    return tl.where(x < 0, decay, 1.0) / (1 + decay)


@triton.jit
def partner(item: tl.tensor, shift: tl.tensor, sign: tl.constexpr, shape: tl.tensor) -> Any:
    """The pixel at a shift from each item, or the item itself beyond the image; and whether it is inside."""
    z = item // shape[2] // shape[1] + tl.load(shift) * sign
    y = item // shape[2] % shape[1] + tl.load(shift + 1) * sign
    x = item % shape[2] + tl.load(shift + 2) * sign
    inside = (z >= 0) & (z < shape[0]) & (y >= 0) & (y < shape[1]) & (x >= 0) & (x < shape[2])
    return tl.where(inside, (z * shape[1] + y) * shape[2] + x, item), inside
