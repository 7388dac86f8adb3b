"""``diffrecon info --check``: every kernel against its reference, and its time."""

import statistics
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.fused import unfused
from diffrecon.cli._kernel_cases import CASES, Trial, Work

_SMALL = 14  # an image's side: no multiple of a vector or a warp, and quick for the reference
_TOLERANCE = 1e-3  # rounding in float32 stays below 1e-4, and a wrong index gives more than 1e-2
_REPEATS = 3


def difference(prepare: Callable[[Trial], Work], trial: Trial) -> float:
    """The largest relative error of the results, against plain torch on the CPU."""
    found = prepare(trial)()
    with unfused():
        wanted = prepare(replace(trial, backend="torch", device=torch.device("cpu")))()
    errors = [(a.cpu() - b).norm().double() / b.norm().clamp_min(1e-30) for a, b in zip(found, wanted)]
    return float(torch.stack(errors).max().detach())


def _seconds(work: Callable[[], Sequence[Tensor]]) -> float:
    times = []
    for _ in range(1 + _REPEATS):
        started = time.perf_counter()
        work()[-1].flatten()[0].item()  # which waits for the device
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def check(name: str, device: torch.device) -> dict[str, Any]:
    """One line of the report. A kernel that fails to compile or to run must not end it."""
    size, prepare = CASES[name]
    line: dict[str, Any] = {"kernel": name, "error": None, "side": size, "ms": None}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # random images are truncated, and so on
            errors = [difference(prepare, Trial(_SMALL, batch, "auto", device)) for batch in (1, 4)]
            line["error"] = float(torch.tensor(errors).max())
            line["ms"] = 1000 * _seconds(prepare(Trial(size, 1, "auto", device)))
    except Exception as error:
        return line | {"result": f"FAILED with {type(error).__name__}: {error}"}
    return line | {"result": "ok" if line["error"] < _TOLERANCE else "WRONG"}
