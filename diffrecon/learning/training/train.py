"""Training in one call."""

import contextlib
import errno
import inspect
import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ProgressBar, WeightAveraging
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from diffrecon import _checks, _torch
from diffrecon._migrations import upgrade_checkpoint
from diffrecon.io import PathLike
from diffrecon.learning.benchmarks.base import Benchmark
from diffrecon.learning.data.patches import Patches
from diffrecon.learning.data.seeded_data import SeededData
from diffrecon.learning.storage import checkpoint as stored
from diffrecon.learning.storage.model_file import model_metadata, save_model
from diffrecon.learning.training.allocator import keeping_memory
from diffrecon.learning.training.batches import OperatorSource, check_keys
from diffrecon.learning.training.denoising import DenoisingModule
from diffrecon.learning.training.folder import (
    BEST,
    LAST,
    MODEL,
    OwnCheckpoint,
    SetAside,
    WholeCheckpoints,
    check_folder,
    forget_old_run,
)
from diffrecon.learning.training.loaders import RandomState, as_data_module, has_split
from diffrecon.learning.training.module import EPOCH_LOSS, Loss, TrainingModule, may_use_guide
from diffrecon.learning.training.record import Record
from diffrecon.learning.training.scans import as_batches
from diffrecon.priors import axes_and_dtype
from diffrecon.solvers import Diffusion, Solver

_EPOCHS = 10
_TERMINATED = 128 + signal.SIGTERM  # the status that a shell gives
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def train(
    solver: Solver,
    data: Any,
    folder: PathLike,
    epochs: int | None = None,
    *,
    A: OperatorSource | None = None,
    loss: Loss = "mse",
    learning_rate: float | None = None,
    optimizer: str = "adam",
    average: float = 0.0,
    ignore: Sequence[str] = (),
    greedy: bool = False,
    description: str = "",
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    **trainer: Any,
) -> dict[str, float]:
    """Train the solver in place, and return its scores. It ends in eval mode, with the weights that validated best.

    A termination signal ends it with ``SystemExit(143)``, and a full disk with ``OSError``. Either run can be resumed.

    Args:
        solver: Any solver with parameters. Without an operator, a ``Diffusion``'s network learns to remove noise from
            ``Patches``, or from batches of clean images ``"x"``.
        data: A ``DataModule``, any ``LightningDataModule``, one ``DataLoader`` or list of batches, or a tuple of those
            for training, validation and perhaps test. ``TrainingModule`` says what a batch holds. A list of
            ``dr.Scan`` from ``dr.prepare`` needs no ``A``, and a ``loss`` that needs no truth. Without validation, it
            ends with the last weights and writes no ``best.ckpt``.
        folder: Receives ``model.safetensors``, the checkpoints ``last.ckpt`` and ``best.ckpt``, the record
            ``run.json``, and ``logs`` with the metrics and sample images.
        epochs: Passes over the training set, in all. The learning rate falls to zero over them. By default ten,
            unless ``max_epochs``, ``max_steps`` or ``max_time`` ends the run.
        A: The operator, or a function that makes one from a batch. By default ``data.A``.
        loss, learning_rate, optimizer, ignore, greedy: As for ``TrainingModule``.
        average: Validate and keep a moving average of the weights, which keeps this share of itself at each step,
            such as 0.999.
        description: A note for the model file, on its data and its limits.
        resume: Go on from ``last.ckpt``, exactly as if the run had not stopped. Other settings or data are
            refused, but ``epochs`` may grow.
        overwrite: Start afresh in a folder that holds a run. That run's files go only when this one has ended well.
        progress: Show progress bars, and Lightning's notes on the hardware.
        trainer: Any arguments of ``lightning.Trainer``, such as ``devices``, ``num_nodes`` and ``strategy``. Beside
            its own values, ``precision="auto"`` runs the networks in bfloat16 where the hardware has it.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> data = dr.learning.DataModule(dr.learning.RandomPhantoms(A.grid, 8), A, counts=1e5)
        >>> scores = dr.learning.train(dr.MLEM(3, dr.Learned(1.0)), data, "run", epochs=1, progress=False)
    """
    folder = Path(folder)
    check_folder(folder, resume, overwrite)
    model = folder / MODEL
    if not isinstance(description, str):
        raise TypeError(f"description must be text, got {type(description).__name__}")
    if resume and not description and model.exists():
        description = model_metadata(model).get("description", "")
    if resume and learning_rate is None:  # the default depends on where the first weights came from
        learning_rate = stored.settings(stored.peek(folder / LAST, trusted=False)).get("learning_rate")
    data, A = as_batches(data, A)
    data = as_data_module(data)
    solver = solver if solver.training else solver.train()
    module = _module(solver, data, A, loss, learning_rate, optimizer, ignore, greedy)
    average = _checks.number("average", average, 0, 1, closed=True)

    callbacks = trainer.get("callbacks") or []
    callbacks = [callbacks] if isinstance(callbacks, lightning.Callback) else list(callbacks)
    options = _options(folder, epochs, progress, trainer | {"callbacks": callbacks})
    validates = has_split(data, "val") and options.get("limit_val_batches") != 0
    own: list[Any] = [SetAside(folder)] * overwrite + [_averaging(average)] * bool(average)
    if options.get("enable_checkpointing") is not False and not options.get("barebones"):
        own = [OwnCheckpoint(folder, BEST, "val_loss")] * validates + own + [OwnCheckpoint(folder, LAST)]
    own += [RandomState(), Record(folder, data, {"average": average}, trainer)]
    options |= {"callbacks": [*own, *callbacks]} | ({} if validates else {"limit_val_batches": 0})
    with warnings.catch_warnings(), keeping_memory(), _chatty(progress), _naming_a_full_disk(folder):
        # Both are by design: resuming reuses the folder, and the projector already uses every core.
        warnings.filterwarnings("ignore", ".*(exists and is not empty|does not have many workers)")
        warnings.filterwarnings("ignore", ".*LeafSpec")  # between Lightning and torch
        runner = lightning.Trainer(**options)
        if type(runner.strategy.checkpoint_io) is TorchCheckpointIO:  # and not a plug-in of the user's
            runner.strategy.checkpoint_io = WholeCheckpoints()
        if isinstance(data, SeededData):
            data.load_state_dict({"epoch": 0})
        with _ending_if_terminated(runner):
            runner.fit(module, datamodule=data, ckpt_path=folder / LAST if resume else None, weights_only=True)
        runner.strategy.barrier()
        scores = _scores(runner, module, data, folder, validates)
        solver.eval()
        if runner.is_global_zero:
            save_model(model, solver, description)
            forget_old_run(folder)
    return scores


def _options(folder: Path, epochs: int | None, progress: bool, given: dict[str, Any]) -> dict[str, Any]:
    """The trainer's arguments: the user's, and ours where those are silent."""
    ours: dict[str, Any] = {"gradient_clip_val": 1.0, "num_sanity_val_steps": 0, "default_root_dir": folder}
    if not given.get("barebones"):  # which refuses them all
        own_bar = any(isinstance(c, ProgressBar) for c in given["callbacks"])
        ours |= {"logger": CSVLogger(folder, "logs"), "log_every_n_steps": 1, "enable_model_summary": False}
        ours["enable_progress_bar"] = progress or own_bar
    if epochs is not None and given.get("max_epochs") not in (None, epochs):
        raise ValueError(f"epochs={epochs} and max_epochs={given['max_epochs']} are the same setting; give one")
    if epochs is not None:
        given = given | {"max_epochs": _checks.integer("epochs", epochs)}
    elif given.get("max_epochs") is None and given.get("max_time") is None and given.get("max_steps", -1) == -1:
        given = given | {"max_epochs": _EPOCHS}
    if given.get("precision") == "auto":
        given = given | {"precision": "bf16-mixed" if _has_bfloat16(given.get("accelerator", "auto")) else "32-true"}
    return ours | given


@contextlib.contextmanager
def _ending_if_terminated(runner: lightning.Trainer) -> Iterator[None]:
    """Lightning exits with a status of zero, or goes on if the signal came in a last batch."""
    try:
        yield
    except SystemExit:
        if not runner.received_sigterm:
            raise
    if runner.received_sigterm:
        logging.getLogger("diffrecon").error("Training was terminated; `resume` goes on from the last finished epoch.")
        raise SystemExit(_TERMINATED)


@contextlib.contextmanager
def _naming_a_full_disk(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        advice = f"training into {folder} stopped, and its last checkpoint stands; make room, and pass `resume`"
        raise OSError(error.errno, f"{error.strerror}: {advice}", error.filename) from error


@contextlib.contextmanager
def _chatty(wanted: bool) -> Iterator[None]:
    """Lightning's warnings always show, and its other notes only if wanted."""
    logger = logging.getLogger("lightning.pytorch")
    before = logger.level
    logger.setLevel(before if wanted else max(before, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(before)


def check_training(solver: Solver, data: Any, **settings: Any) -> None:
    """Raise what ``train`` would for these settings."""
    given = {name: argument.default for name, argument in inspect.signature(train).parameters.items()} | settings
    _checks.integer("epochs", _EPOCHS if given["epochs"] is None else given["epochs"])
    _checks.number("average", given["average"], 0, 1, closed=True)
    _module(solver, data, *(given[name] for name in ("A", "loss", "learning_rate", "optimizer", "ignore", "greedy")))


def _module(
    solver: Solver,
    data: Any,
    A: Any,
    loss: Any,
    learning_rate: float | None,
    optimizer: str,
    ignore: Sequence[str],
    greedy: bool,
) -> TrainingModule:
    A = getattr(data, "A", None) if A is None else A
    seed = data.seed if isinstance(data, SeededData) else 0
    if isinstance(data, Patches):
        if not isinstance(solver, Diffusion):
            raise TypeError(f"Patches train a denoiser; pass dr.Diffusion(network, 30), got {type(solver).__name__}")
        if A is not None:
            raise ValueError("Patches hold no scans, so leave out A")
        if solver.normalize != "typical":
            raise ValueError(f"Patches are scaled for normalize='typical', got {solver.normalize!r}")
        if (axes := axes_and_dtype(solver.network)[0] or 2) != data.ndim:
            raise ValueError(f"the network takes {axes}D images, and the Patches are {data.ndim}D; change their size")
    if isinstance(data, Benchmark) and not may_use_guide(solver):  # a protocol only offers its guide
        ignore = [*check_keys(ignore), "guide"]
    if A is not None:
        return TrainingModule(
            solver, A, loss, learning_rate, "all", seed, optimizer=optimizer, ignore=ignore, greedy=greedy
        )
    if isinstance(solver, Diffusion):
        if greedy:
            raise ValueError("a denoiser that learns from clean images has no stages; leave out greedy")
        return DenoisingModule(solver, loss, learning_rate, seed, optimizer, ignore)
    raise ValueError("train needs the operator of these batches; pass A=, or a function that makes it from a batch")


def _averaging(decay: float) -> WeightAveraging:
    def update(average: Tensor, weights: Tensor, steps: Tensor) -> Tensor:
        early = (1 + steps) / (10 + steps)  # or a short run would end near its first weights
        return weights + early.clamp_max(decay) * (average - weights)

    return WeightAveraging(use_buffers=False, avg_fn=update)


def _has_bfloat16(accelerator: Any) -> bool:
    """In hardware. Torch also emulates it, which is slower than float32."""
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        return torch.cuda.is_bf16_supported(including_emulation=False)
    on_cpu = accelerator == "cpu" or (accelerator == "auto" and not torch.backends.mps.is_available())
    return on_cpu and _torch.cpu_has_bfloat16()


def _scores(
    runner: lightning.Trainer, module: TrainingModule, data: Any, folder: Path, validates: bool
) -> dict[str, float]:
    """Give the module its best weights, and score those."""
    if not runner.global_step:
        raise ValueError("the training loader gave no batch; check its Dataset, batch_size and drop_last")
    if validates:
        if (folder / BEST).exists():
            upgrade_checkpoint(best := torch.load(folder / BEST, "cpu", weights_only=True))
            module.load_state_dict(best["state_dict"])
        with _ending_if_terminated(runner):
            results = runner.validate(module, datamodule=data, verbose=False)
    else:
        latest = {name: float(value) for name, value in runner.callback_metrics.items()}
        if EPOCH_LOSS in latest:
            latest["train_loss"] = latest.pop(EPOCH_LOSS)
        results = [latest]
    if has_split(data, "test") and runner.limit_test_batches:
        with _ending_if_terminated(runner):
            results += runner.test(module, datamodule=data, verbose=False)
    return {name: value for result in results for name, value in result.items()}
