"""Running one function on several threads at once.

Numba's own ``prange`` is avoided: its OpenMP layer kills forked workers, its fallback layer is not thread-safe, and a
second pool fights torch's spinning one for the cores. So the work goes to the OpenMP team that torch already keeps, or
to a pool of Python threads where there is none.
"""

import contextlib
import ctypes
import functools
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from diffrecon import _torch

_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC
_MOST_HELPERS = 1024  # no real limit: the pool starts a thread only when all of its others are busy


def _is_a_fork() -> bool:
    """Whether this process is a copy of another, even if it was made before this file was imported."""
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return False
    return bool(int(after_name[6]) & _FORKED_WITHOUT_EXEC)


def _find_openmp() -> Any:
    try:
        launch = ctypes.CDLL(_torch.EXTENSION).GOMP_parallel
    except (OSError, AttributeError):
        return None
    launch.argtypes, launch.restype = [_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return launch


# An OpenMP team does not survive a fork: the child would wait for threads that it does not have.
_WAS_A_FORK = _is_a_fork()
_openmp: Any = None if _WAS_A_FORK else _find_openmp()
_IMPORTED_IN = os.getpid()


def openmp_threads() -> int:
    """How many threads another library's OpenMP team may have."""
    return 1 if _WAS_A_FORK or os.getpid() != _IMPORTED_IN else torch.get_num_threads()


class Courtesy:
    """Makes OpenMP's threads sleep between tasks, rather than spin, while other programs compete for the cores.

    A spinning thread holds its core for milliseconds while the thread that it waits for is queued behind a neighbour.
    GNU OpenMP stops spinning once it manages more threads than there are cores, so an idle second team turns that off,
    for torch's own operations too. No result changes. Waking from sleep is slower, so the team leaves with the crowd.
    """

    INTERVAL = 0.1  # seconds between looks: many of the scheduler's time slices
    CROWDED = 0.1  # time queued over time running; it is about 0.01 on a free machine, and 0.3 beside a busy process
    PATIENCE = 2.0  # seconds for which the team outlasts the crowd, since a loader's worker comes in bursts

    def __init__(self) -> None:
        is_chosen_by_user = "OMP_WAIT_POLICY" in os.environ or "GOMP_SPINCOUNT" in os.environ
        self.is_on = _openmp is not None and not is_chosen_by_user and Path("/proc/self/schedstat").exists()
        self.next_look = self.until = 0.0
        self.running = self.queued = 0
        self.idler: threading.Thread | None = None

    def look(self) -> None:
        now = time.monotonic()
        if not self.is_on or now < self.next_look or torch.get_num_threads() == 1 or os.getpid() != _IMPORTED_IN:
            return
        self.next_look = now + self.INTERVAL
        running, queued = _scheduler_times()
        is_crowded = self.running and queued - self.queued > self.CROWDED * (running - self.running) > 0
        self.running, self.queued = running, queued
        if is_crowded:
            self.until = now + self.PATIENCE
            if self.idler is None or not self.idler.is_alive():
                self.idler = threading.Thread(target=self._idle, name="diffrecon-idle-team", daemon=True)
                self.idler.start()

    def _idle(self) -> None:
        free_cores = max(len(os.sched_getaffinity(0)) - torch.get_num_threads(), 0)
        _openmp(_TASK(lambda _: None), None, free_cores + 2, 0)  # the team lasts as long as this thread
        while (left := self.until - time.monotonic()) > 0:
            time.sleep(left)


def _scheduler_times() -> tuple[int, int]:
    """The nanoseconds that this process's threads have run, and that they have waited for a core."""
    running = queued = 0
    for thread in Path("/proc/self/task").iterdir():
        with contextlib.suppress(OSError, ValueError):  # it has just ended
            ran, waited, _ = (thread / "schedstat").read_bytes().split()
            running, queued = running + int(ran), queued + int(waited)
    return running, queued


courtesy = Courtesy()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_HELPERS, "diffrecon")


def together(work: Callable[[], None], threads: int) -> None:
    """Call ``work`` on up to this many threads. Each call goes on until nothing is left to do, and never raises."""
    if _openmp is not None and os.getpid() == _IMPORTED_IN:
        _openmp(_TASK(lambda _: work()), None, threads, 0)
        return
    helpers = []
    with contextlib.suppress(RuntimeError):  # no thread can start, as while Python exits
        for _ in range(threads - 1):
            helpers.append(_pool(os.getpid()).submit(work))
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
