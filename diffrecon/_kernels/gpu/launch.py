"""Launching a kernel over a batch."""

import contextlib
from typing import Any

import torch
import triton
from torch import Tensor

_BLOCK, _INTERPRETED_BLOCK, _WARPS = 128, 2048, 4
_MOST_SAMPLES = 4  # of a batch that share one program, and so its weights


def launch(kernel: Any, count: int, source: Tensor, target: Tensor, *arguments: Any, **constants: Any) -> Tensor:
    """Run ``kernel(source, target, batch, count, *arguments)`` on all ``count`` items of all samples, in one launch.

    Neighbouring threads take neighbouring items. Triton uses torch's current stream on the tensors' device.
    """
    samples = min(triton.next_power_of_2(len(source)), _MOST_SAMPLES)
    block = _BLOCK if source.is_cuda else _INTERPRETED_BLOCK
    programs = triton.cdiv(count, block) * triton.cdiv(len(source), samples)
    with torch.cuda.device(source.device) if source.is_cuda else contextlib.nullcontext():
        # Without fused multiply-adds, a kernel and its transpose round their weights alike.
        options = {"BLOCK": block, "SAMPLES": samples, "num_warps": _WARPS, "enable_fp_fusion": False}
        kernel[(programs,)](source, target, len(source), count, *arguments, **constants, **options)
    return target


def atomics_allowed() -> bool:
    """Atomic sums depend on their order. When torch is asked for determinism, the reference takes their place."""
    return not torch.are_deterministic_algorithms_enabled()
