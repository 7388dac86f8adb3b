"""Keeping freed memory during a training run on Linux.

By default the C library hands large blocks back to the system, and each step then pays to have their pages mapped and
cleared again. ``python -m experiments.benchmarks allocator`` measures what that costs.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # the names of these settings in malloc.h
_LARGEST_BLOCK = 32 << 20  # bytes; the most that glibc will serve from its heap
_NEVER = (1 << 31) - 1
_USUAL_TRIM = 2 * _LARGEST_BLOCK  # where glibc's own rule ends, once it has seen such a block


@contextlib.contextmanager
def keeping_memory() -> Iterator[None]:
    """Inside, freed memory stays with the process. A user's own allocator settings are left alone."""
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or is_tuned:
        yield
        return
    library = ctypes.CDLL(None)
    library.mallopt(_MMAP_THRESHOLD, _LARGEST_BLOCK)
    library.mallopt(_TRIM_THRESHOLD, _NEVER)
    try:
        yield
    finally:
        library.mallopt(_TRIM_THRESHOLD, _USUAL_TRIM)
        library.malloc_trim(0)
