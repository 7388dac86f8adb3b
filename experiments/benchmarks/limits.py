"""How the projectors use the processor, and how they grow."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import diffrecon as dr
from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import kernel, parallel
from experiments.benchmarks.harness import HELD, Row, duration, fresh_process, pair, seconds, threads

_CHAINS, _ROUNDS = (0,) * 8 * max(v.PERMUTE_LANES, 4), 10_000_000
_PARALLEL = "dr.projector(dr.ParallelBeam({1}, {2}), dr.Grid(({0}, {0})))"
_CONE = "dr.projector(dr.ConeBeam({1}, ({0}, {0}), 2.0, 4 * {0}, 8 * {0}), dr.Grid(({0},) * 3))"


@kernel
def _spin(first: int, last: int, memory: Any) -> None:
    """Eight independent chains of multiply-adds in registers."""
    for row in range(first, last):
        x = v.load(memory, row * len(_CHAINS), _CHAINS)
        for _ in range(_ROUNDS):
            x = v.fma(x, 0.5, 0.5)
        v.store(memory, row * len(_CHAINS), x)


def _operators() -> Iterator[tuple[str, dr.LinearOperator, int, int]]:
    """Each with its batch, and the voxels that one sample reads."""
    beam = dr.projector(dr.ParallelBeam(720, 725), dr.Grid((512, 512)))
    yield "Parallel, 512², one image", beam, 1, 2
    yield "Parallel, 512², batch 16", beam, 16, 2
    yield "Cone, 128³", dr.projector(dr.ConeBeam(120, (128, 128), 1.0, 512, 1024), dr.Grid((128,) * 3, 0.5)), 1, 4


def arithmetic() -> Iterator[Row]:
    count = torch.get_num_threads()
    memory = np.ones((count, len(_CHAINS)), np.float32)
    peak = memory.size * _ROUNDS / seconds(lambda: parallel(_spin, count, np.inf, memory))
    for name, A, batch, taps in _operators():
        # Of an image of ones, a ray returns its samples times their length, and the steepest component sets that.
        directions = A.geometry.rays()[1].abs().amax(-1)
        samples = float((A(torch.ones(A.domain_shape)) * directions).sum()) / A.grid.spacing[-1]
        rate, limit = 2 * samples / pair(A, batch), peak / taps
        yield Row(name, f"{rate / 1e9:.1f} billion samples/s", f"limit: {limit / 1e9:.0f}", f"{rate / limit:.0%}")


def cores() -> Iterator[Row]:
    for name, A, batch, _ in _operators():
        times = []
        for count in (2, 1):
            with threads(count):
                times.append(pair(A, batch))
        yield Row(
            f"{name}, two threads", duration(times[0]), f"one: {duration(times[1])}", f"{times[1] / times[0]:.2f}×"
        )


def _measure(build: str, small: str) -> tuple[float, float]:
    """A warm pair's seconds, and the MB that building and applying the operator adds, image and data included."""
    apply = "A.H(A(torch.ones(A.domain_shape)))"
    added = fresh_process(f"A = {small}; {apply}", f"A = {build}; {apply}", **HELD)[1]
    return fresh_process(f"A = {build}; {apply}", f"for _ in range(3): {apply}")[0] / 3, added


def growth() -> Iterator[Row]:
    cases = {
        "Parallel, 1620² with 2278 views": (_PARALLEL, (16, 8, 23), (512, 720, 725), (1620, 2278, 2294), 3),
        "Cone, 276³ with 259 views": (_CONE, (16, 8), (128, 120), (276, 259), 4),
    }
    for name, (build, tiny, usual, large, power) in cases.items():
        (time, held), (longer, more) = (_measure(build.format(*s), build.format(*tiny)) for s in (usual, large))
        ratios = f"{longer / time:.0f}× and {more / held:.1f}×, for {(large[0] / usual[0]) ** power:.0f}× the work"
        before = f"at {usual[0]}: {duration(time)}, {held:.0f} MB"
        yield Row(name, f"{duration(longer)}, {more:.0f} MB", before, ratios)


BENCHMARKS = [arithmetic, cores, growth]
