"""Training in one call."""

import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor

from diffrecon import _checks
from diffrecon.io._files import PathLike, reading
from diffrecon.learning._data import DataModule
from diffrecon.learning._model_file import save_model
from diffrecon.learning._training import TrainingModule
from diffrecon.solvers import Solver


def train(
    solver: Solver,
    data: DataModule,
    folder: PathLike,
    epochs: int = 10,
    *,
    loss: str | Callable[[Tensor, Tensor], Tensor] = "mse",
    learning_rate: float = 2e-3,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **trainer: Any,
) -> dict[str, float]:
    """Train the solver in place, and return its scores. It ends in eval mode, with the weights that validated best.

    Args:
        solver: Any solver with parameters.
        data: The examples, with their operator.
        folder: Receives ``model.safetensors``, the checkpoints ``last.ckpt`` and ``best.ckpt``, and ``logs`` with the
            metrics and sample images.
        epochs: Passes over the training set, in all. The learning rate falls to zero over them.
        loss, learning_rate: As for ``TrainingModule``.
        resume: Go on from ``last.ckpt``, exactly as if the run had not stopped.
        overwrite: Start afresh in a folder that holds a run.
        progress: Show progress bars.
        trainer: Arguments of ``lightning.Trainer``, such as ``devices``, ``num_nodes`` and ``strategy``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> data = dr.learning.DataModule(dr.learning.RandomPhantoms(A.grid, 8), A, counts=1e5)
        >>> scores = dr.learning.train(dr.MLEM(3, dr.Learned(1.0)), data, "run", epochs=1, progress=False)
    """
    folder, epochs = Path(folder), _checks.integer("epochs", epochs)
    last = folder / "last.ckpt"
    if resume != last.exists() and (resume or not overwrite):
        problem = (
            "there is no checkpoint to resume"
            if resume
            else "it holds a run; resume or overwrite it, or choose another folder"
        )
        raise (FileNotFoundError if resume else FileExistsError)(f"{folder}: {problem}")
    if resume:
        with reading(last, "a checkpoint"):
            torch.load(last, "cpu", weights_only=True)
    module = TrainingModule(solver if solver.training else solver.train(), data.A, loss, learning_rate, seed=data.seed)
    best = ModelCheckpoint(folder, "best", "val_loss", enable_version_counter=False, save_on_train_epoch_end=True)
    latest = ModelCheckpoint(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)
    options: dict[str, Any] = {
        "logger": CSVLogger(folder, "logs"),
        "gradient_clip_val": 1.0,
        "log_every_n_steps": 1,
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
    }
    callbacks = [best, latest, *trainer.pop("callbacks", [])]
    with warnings.catch_warnings():
        # Both are by design: resuming reuses the folder, and the projector already uses every core.
        warnings.filterwarnings("ignore", ".*(exists and is not empty|does not have many workers)")
        warnings.filterwarnings("ignore", ".*LeafSpec")  # between Lightning and torch
        runner = lightning.Trainer(
            max_epochs=epochs, callbacks=callbacks, enable_progress_bar=progress, **options | trainer
        )
        batches = math.ceil(math.ceil(len(data._parts[0]) / runner.world_size) / data.batch_size)
        module.steps = epochs * math.ceil(batches / runner.accumulate_grad_batches)
        data.load_state_dict({"epoch": 0})
        runner.fit(module, data, ckpt_path=last if resume else None, weights_only=True)
        runner.strategy.barrier()
        module.load_state_dict(torch.load(folder / "best.ckpt", "cpu", weights_only=True)["state_dict"])
        scores = dict(runner.validate(module, data, verbose=False)[0])
        if len(data._parts[2]):
            scores |= runner.test(module, data, verbose=False)[0]
    solver.eval()
    if runner.is_global_zero:
        save_model(folder / "model.safetensors", solver)
    return scores
