"""How many 32-byte sectors a warp touches in each access of a kernel's inner loop, from the interpreter's addresses.

Run ``TRITON_INTERPRET=1 python -m experiments.gpu.sectors SIDE BATCH CASE ...``. It prints JSON for each kernel.
"""

import json
import sys
import warnings
from typing import Any

import numpy as np
import torch
from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

from diffrecon.cli._kernel_cases import CASES, Trial
from experiments.gpu.interpreter import quicken
from experiments.gpu.machine_code import as_on_a_gpu

_WARP, _SECTOR = 32, 32
_PROGRAMS = 13  # of each launch, evenly spread; a prime, so that they fall on different parts of their views


class _Watcher:
    """Runs a few programs of each launch, and notes their accesses to its first tensor: the one that they march in.

    SPECT and the priors read several images, so all their accesses count.
    """

    def __init__(self) -> None:
        self.label: dict[str, Any] = {}
        self.bounds, self.programs, self.counts = (0, 0), 0, [[0]]

    def note(self, pointers: Any, mask: Any) -> None:
        addresses = pointers.data.astype(np.int64)
        if addresses.ndim != 2:
            return
        inside = (
            np.broadcast_to(mask.data, addresses.shape) & (addresses >= self.bounds[0]) & (addresses < self.bounds[1])
        )
        for warp, used in zip(*(array.reshape(len(addresses) // _WARP, -1) for array in (addresses, inside))):
            if used.any() and np.ptp(warp[used]) >= _SECTOR:  # a warp outside the image reads one cell of the border
                self.counts[-1].append(len(np.unique(warp[used] // _SECTOR)))

    def install(self) -> None:
        run, load = GridExecutor.__call__, InterpreterBuilder.create_masked_load
        add = InterpreterBuilder.create_atomic_rmw

        def watched_run(launch: Any, count: int, memory: torch.Tensor, *others: Any, **options: Any) -> None:
            is_march = not launch.fn.__name__.startswith(("spect", "pair_formula"))
            self.bounds = (memory.data_ptr(), memory.data_ptr() + memory.nbytes) if is_march else (0, 2**63 - 1)
            self.counts = []
            (self.programs,), launch.grid = launch.grid, (_PROGRAMS,)
            run(launch, count, memory, *others, **options)
            if means := [float(np.mean(counts)) for counts in self.counts if counts]:
                flags = [name for name, value in options.items() if value is True]
                facts = {"kernel": launch.fn.__name__, "flags": flags, "sectors": np.mean(means), "most": max(means)}
                print(json.dumps(self.label | facts), flush=True)

        def spread_out(builder: Any, x: int, y: int, z: int) -> None:
            builder.grid_idx = (2 * x + 1) * self.programs // (2 * _PROGRAMS + 1), y, z
            self.counts.append([])

        def watched_load(builder: Any, pointers: Any, mask: Any, *others: Any) -> Any:
            self.note(pointers, mask)
            return load(builder, pointers, mask, *others)

        def watched_add(builder: Any, kind: Any, pointers: Any, values: Any, mask: Any, *others: Any) -> Any:
            self.note(pointers, mask)
            return add(builder, kind, pointers, values, mask, *others)

        GridExecutor.__call__, InterpreterBuilder.set_grid_idx = watched_run, spread_out
        InterpreterBuilder.create_masked_load, InterpreterBuilder.create_atomic_rmw = watched_load, watched_add


def main(side: str, batch: str, *cases: str) -> None:
    watcher = _Watcher()
    watcher.install()
    quicken()
    as_on_a_gpu()
    warnings.simplefilter("ignore")
    for name in cases:
        watcher.label = {"case": name, "batch": int(batch)}
        CASES[name][1](Trial(int(side), int(batch), "auto", torch.device("cpu")))()


if __name__ == "__main__":
    main(*sys.argv[1:])
