"""Compiling kernels and running them on torch's threads.

Kernels are serial functions over a range of work, and release the GIL. Numba's own ``prange`` is avoided: its OpenMP
layer kills forked workers, its fallback layer is not thread-safe, and a second pool fights torch's spinning one for
the cores. So the work goes to the OpenMP team that torch already keeps, or to Python threads where there is none.
"""

import contextlib
import ctypes
import math
import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu.cache import SourceCache

# Reassociation and contraction stay off: a kernel and its transpose must compute identical weights.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"nsz", "arcp"}, "_nrt": False}
_SERIAL_BELOW = 150_000  # multiply-adds that take about as long as waking a thread
_IMPORTED_IN = os.getpid()
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, and cache on disk if some folder is writable. Kernels cannot allocate arrays."""
    compiled = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):
        compiled._cache = SourceCache(function)
    return compiled


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def template(function: Callable[..., Any]) -> Any:
    """A helper that takes other helpers as arguments. It is expanded before typing, which keeps callers cacheable."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _find_openmp() -> Any:
    try:
        launch = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    launch.argtypes, launch.restype = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return launch


_openmp = _find_openmp()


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
    values = arrays(*arguments)
    threads = min(torch.get_num_threads(), count) if cost >= _SERIAL_BELOW else 1
    if threads <= 1:
        function(0, count, *values)
        return
    parts = min(count, threads * pieces)
    todo = iter(range(parts))
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        try:
            for part in todo:
                if not errors:
                    function(count * part // parts, count * (part + 1) // parts, *values)
        except BaseException as error:  # nothing may escape into C, not even Ctrl-C
            errors.append(error)

    if _openmp is not None and os.getpid() == _IMPORTED_IN:  # an OpenMP team does not survive a fork
        _openmp(_TASK(work), None, threads, 0)
    else:
        helpers = [threading.Thread(target=work) for _ in range(threads - 1)]
        for helper in helpers:
            helper.start()
        work()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[0]
