"""What the experiments on learning share."""

import tempfile
import time
from collections.abc import Iterable

import torch

import diffrecon as dr


def fit(solver: dr.Solver, data: dr.learning.DataModule, epochs: int, learning_rate: float = 3e-3) -> str:
    """Train, and say for how long."""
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
