"""Timing, and the rows of the results table."""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

import diffrecon as dr

DEVICE = torch.device(os.environ.get("DIFFRECON_BENCH_DEVICE", "cpu"))
#: With a fixed threshold, the allocator returns large blocks at once, so a peak is what is really held.
HELD = {"MALLOC_MMAP_THRESHOLD_": "65536"}


@dataclass
class Row:
    case: str
    ours: str
    peer: str = ""
    result: str = ""


def _once(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - started


def seconds(work: Callable[[], Any], budget: float = 1.5) -> float:
    """The median of the calls after one that warms up: at least three, or as many as fill ten seconds."""
    times: list[float] = []
    while sum(times[1:]) < (10 if len(times) < 4 else budget):
        times.append(_once(work))
    return statistics.median(times[1:])


def in_turns(*works: Callable[[], Any], rounds: int = 15) -> list[float]:
    """Each one's median time, taken in turns so that a slow spell of the machine hits all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(1 + rounds):
        for work, own in zip(works, times):
            own.append(_once(work))
    return [statistics.median(own[1:]) for own in times]


def pair(A: dr.LinearOperator, batch: int = 1) -> float:
    """Seconds per image for a projection and a back-projection."""
    A, x = A.to(DEVICE), torch.rand(batch, *A.domain_shape, device=DEVICE)
    with torch.no_grad():
        return seconds(lambda: A.H(A(x))) / batch


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def duration(time: float) -> str:
    return f"{time:.3g} s" if time >= 0.9995 else f"{1000 * time:.3g} ms"


def versus(case: str, ours: float, peer: str, theirs: float) -> Row:
    return Row(case, duration(ours), f"{peer}: {duration(theirs)}", f"{theirs / ours:.3g}×")


def fresh_process(setup: str, work: str, **environment: str) -> tuple[float, float, float]:
    """In a new process: the seconds that ``work`` takes, the MB that it adds at its peak, and the peak in all."""
    script = f"""
import pathlib, re, time, torch, diffrecon as dr
def megabytes(field):
    return int(re.search(field + r":\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]) * 1024 / 1e6
{setup}
pathlib.Path("/proc/self/clear_refs").write_text("5")
before, started = megabytes("VmRSS"), time.perf_counter()
{work}
print(time.perf_counter() - started, megabytes("VmHWM") - before, megabytes("VmHWM"))
"""
    command = [sys.executable, "-c", script]
    output = subprocess.run(command, env=os.environ | environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    elapsed, added, peak = map(float, output.split()[-3:])
    return elapsed, added, peak
