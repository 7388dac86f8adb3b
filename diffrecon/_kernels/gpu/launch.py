"""Launching a kernel with a thread for each item, such as a ray or a voxel."""

import contextlib
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

_WARP, _ALL_REGISTERS = 32, 255
_INTERPRETED_BLOCK = 2048  # the interpreter's time goes by the program, not by the item


def block_size(device: torch.device, warps: int = 4) -> int:
    return _INTERPRETED_BLOCK if _INTERPRETED_BLOCK and device.type == "cpu" else _WARP * warps


def launch(kernel: Any, count: int, groups: int, *arguments: Any, warps: int = 4, **constants: Any) -> None:
    """Run ``kernel(count, *arguments)`` on ``count`` items in each of ``groups``. The first argument is a tensor.

    A kernel whose threads agree on a loop's length inside another loop takes one warp, which needs no barrier for that.
    """
    device, largest = arguments[0].device, max(a.numel() for a in arguments if isinstance(a, Tensor))
    block = block_size(device, warps)
    index = tl.int32 if max(largest, count + block) < 2**31 else tl.int64
    # Only the multiply-adds that are written out are fused, so a kernel and its transpose round their weights alike.
    options = {"BLOCK": block, "INDEX": index, "num_warps": warps, "enable_fp_fusion": False}
    if arguments[0].dtype == torch.float64 and not torch.version.hip:
        options["maxnreg"] = _ALL_REGISTERS  # or the assembler spills a few around its slow divisions
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(triton.cdiv(count, block) * groups,)](count, *arguments, **constants, **options)


@triton.jit
def items(count: tl.tensor, BLOCK: tl.constexpr, INDEX: tl.constexpr) -> Any:
    """This program's items ``(BLOCK, 1)``, which of them exist, and its group. The others repeat the last item."""
    program, blocks = tl.program_id(0).to(INDEX), (count + BLOCK - 1) // BLOCK
    item = program % blocks * BLOCK + tl.arange(0, BLOCK)[:, None]
    return tl.minimum(item, count - 1), item < count, program // blocks


def atomics_allowed() -> bool:
    """Atomic sums depend on their order. When torch is asked for determinism, the reference takes their place."""
    return not torch.are_deterministic_algorithms_enabled()
