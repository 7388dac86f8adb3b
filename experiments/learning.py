"""What the experiments on learning share."""

import itertools
import logging
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

import diffrecon as dr

MODELS = Path(dr.__file__).parent / "learning" / "models"


def fit(solver: dr.Solver, data: dr.learning.DataModule, epochs: int, learning_rate: float = 3e-3) -> str:
    """Train, and say for how long."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        dr.learning.train(
            solver, data, folder, epochs, loss="psnr", learning_rate=learning_rate, progress=False, accelerator="cpu"
        )
    return f"{sum(p.numel() for p in solver.parameters()):,} weights, {(time.perf_counter() - started) / 60:.0f} min"


def whole(loader: Iterable[dict[str, torch.Tensor]]) -> tuple[torch.Tensor, torch.Tensor]:
    batches = list(loader)
    return torch.cat([batch["y"] for batch in batches]), torch.cat([batch["x"] for batch in batches])


def psnr(x: torch.Tensor, truth: torch.Tensor) -> float:
    return float(dr.evaluation.psnr(x, truth).mean())


def climb(score: Callable[..., float], *axes: list[Any]) -> tuple[Any, ...]:
    """The best point of a grid of settings, by steps to the best neighbour from its middle."""
    seen: dict[tuple[int, ...], float] = {}
    here, before = tuple(len(axis) // 2 for axis in axes), None
    while here != before:
        for point in itertools.product(*(range(max(k - 1, 0), min(k + 2, len(axis))) for k, axis in zip(here, axes))):
            if point not in seen:
                seen[point] = score(*(axis[k] for k, axis in zip(point, axes)))
        here, before = max(seen, key=seen.__getitem__), here
    return tuple(axis[k] for k, axis in zip(here, axes))
