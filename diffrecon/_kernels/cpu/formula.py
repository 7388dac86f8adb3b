"""Compiling and running a traced formula.

Its loops go to LLVM directly. That takes some hundredths of a second, where Numba's type inference would take seconds.
"""

import ctypes
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from llvmlite import binding
from torch import Tensor

from diffrecon._kernels.cpu.formula_loops import Loops
from diffrecon._kernels.cpu.runtime import parallel
from diffrecon._kernels.cpu.vector import PERMUTE_LANES, PROCESSOR
from diffrecon._kernels.tables.program import Neighborhood, Program, laid_out

_KERNEL = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)
_BYTES = 2 * 4 * max(PERMUTE_LANES, 4)  # two registers, whose long chains of steps then overlap
_ROW = 4096  # values of an elementwise formula that are summed in their own precision


@functools.cache
def _compiled(program: Program, voted: bool) -> Any:
    triple, processor, features = PROCESSOR
    module = binding.parse_assembly(str(Loops(program, _BYTES // program.dtype.itemsize, voted).module))
    machine = binding.Target.from_triple(triple).create_target_machine(processor, features, opt=2, jit=True)
    engine = binding.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    kernel: Any = _KERNEL(engine.get_function_address("kernel"))
    kernel.engine = engine  # which owns the machine code
    return kernel


@functools.lru_cache(64)
def _tables(shifts: tuple[tuple[int, ...], ...], weights: tuple[float, ...]) -> tuple[Any, Any]:
    return np.array([(0, 0, *shift)[-3:] for shift in shifts], np.int64), np.array(weights, np.float64)


def run(
    program: Program, inputs: Sequence[Tensor], shape: torch.Size, ndim: int, pairs: Neighborhood | None
) -> list[Tensor]:
    batch, sample = shape[:-ndim], shape[-ndim:]
    size, held = sample.numel(), list[Any]()  # what the kernel reads must outlive the call
    if pairs is None:
        head = [size, 1, -(-size // _ROW), _ROW, 0, 0, 0, 0, 0, 0]
    else:
        held += _tables(pairs.shifts, pairs.weights)
        head = [size, *(1, 1, *sample)[-3:], len(pairs.shifts), held[0].ctypes.data, held[1].ctypes.data, 0, 0, 0]
        if pairs.votes is not None:
            votes, step = laid_out(pairs.votes, batch, (len(pairs.shifts), *sample))
            head[-3:] = votes.data_ptr(), step, votes.numel()
    arguments = head
    for kind, x in zip(program.inputs, inputs):
        x, step = laid_out(x.double(), batch, (1,) * ndim) if kind == "scalar" else laid_out(x, batch, sample)
        held.append(x)
        arguments += [x.data_ptr(), step, x.numel()]
    rows = head[1] * head[2]
    layouts = {False: (shape, program.dtype), True: ((*batch, rows), torch.float64)}
    outputs = [torch.empty(layouts[total][0], dtype=layouts[total][1], device="cpu") for _, total in program.outputs]
    packed = np.array([*arguments, *(output.data_ptr() for output in outputs)], np.int64)
    kernel = _compiled(program, pairs is not None and pairs.votes is not None)
    parallel(kernel, batch.numel() * rows, shape.numel() * (1 + 4 * head[4]), packed.ctypes.data)
    return [
        x.sum(-1).to(program.dtype).view(*batch, *(1,) * ndim) if output.is_total else x
        for x, output in zip(outputs, program.outputs)
    ]
