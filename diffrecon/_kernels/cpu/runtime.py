"""Compiling and calling kernels: serial functions over a range of work, which release the GIL."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba.core.compiler_lock import global_compiler_lock
from torch import Tensor

from diffrecon._kernels.cpu.cache import SourceCache
from diffrecon._kernels.cpu.threads import courtesy, together

# Reassociation and contraction stay off: a kernel and its transpose must compute identical weights.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"nsz", "arcp"}, "_nrt": False}
_SERIAL_BELOW = 150_000  # multiply-adds that take about as long as waking a thread


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and cache on disk if some folder is writable. Kernels cannot allocate arrays."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = SourceCache(function)
    # Numba fills its tables of types during a first call, partly outside its lock, and threads may make that together.
    compiled.typeof_pyval = global_compiler_lock(compiled.typeof_pyval)
    compiled._compile_for_args = global_compiler_lock(compiled._compile_for_args)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def template(function: Callable[..., Any]) -> Any:
    """A helper that takes other helpers as arguments. It is expanded before typing, which keeps callers cacheable."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def arrays(*arguments: Any) -> list[Any]:
    """The arguments, with tensors as NumPy views."""
    return [a.detach().numpy() if isinstance(a, Tensor) else a for a in arguments]


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Any:
    """Scratch memory that begins on a cache line. Worker threads use NumPy, as torch would start threads of its own."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    first = -memory.__array_interface__["data"][0] % 64
    return memory[first : first + size].view(dtype).reshape(shape)


def parallel(function: Any, count: int, cost: float, *arguments: Any, pieces: int = 2) -> None:
    """Call ``function(first, last, *arguments)`` on ranges that cover ``range(count)``.

    ``cost`` is the rough number of multiply-adds in all. Each thread takes about ``pieces`` ranges.
    """
    courtesy.look()
    values = arrays(*arguments)
    threads = min(torch.get_num_threads(), count) if cost >= _SERIAL_BELOW else 1
    if threads <= 1:
        function(0, count, *values)
        return
    parts = min(count, threads * pieces)
    todo = iter(range(parts))
    errors: list[BaseException] = []

    def work() -> None:
        try:
            for part in todo:
                if not errors:
                    function(count * part // parts, count * (part + 1) // parts, *values)
        except BaseException as error:  # nothing may escape into C, not even Ctrl-C
            errors.append(error)

    together(work, threads)
    if errors:
        raise errors[0]
