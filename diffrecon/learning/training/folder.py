"""A run's folder. Its files appear whole or not at all, and an old run goes only when the new one has ended well."""

import io
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from diffrecon.io import atomic, reading

MODEL, LAST, BEST = "model.safetensors", "last.ckpt", "best.ckpt"
RECORD = "run.json"
RESULTS = (MODEL, LAST, BEST)
_ASIDE = {LAST: "last.overwritten.ckpt", BEST: "best.overwritten.ckpt", RECORD: "run.overwritten.json"}


def check_folder(folder: Path, resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise ValueError("a run is either resumed or started afresh; leave out `resume`, or do not overwrite")
    if resume:
        if not (folder / LAST).exists():
            raise FileNotFoundError(f"{folder}: there is no checkpoint to resume; start again without `resume`")
        with reading(folder / LAST, "a checkpoint"):
            torch.load(folder / LAST, "cpu", weights_only=True)
    elif not overwrite and any((folder / name).exists() for name in RESULTS):
        raise FileExistsError(f"{folder}: it holds a run; resume or overwrite it, or choose another folder")


def check_spared(source: Path, folder: Path) -> None:
    """Refuse a run that would replace a file that it reads, under any name."""
    if any((folder / name).exists() and (folder / name).samefile(source) for name in RESULTS):
        raise ValueError(f"{source}: the run starts from this file, and would replace it; choose another folder")


class OwnCheckpoint(ModelCheckpoint):
    """Lightning tells callbacks apart by their class and settings, so a user's plain one never clashes with these."""

    def __init__(self, folder: Path, name: str, monitor: str | None = None) -> None:
        super().__init__(folder, Path(name).stem, monitor, enable_version_counter=False, save_on_train_epoch_end=True)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Lightning would forget the best score of a run whose folder has been moved."""

        def here(path: str) -> str:
            return path and str(Path(self.dirpath or "", Path(path).name))

        moved: dict[str, Any] = {name: here(state_dict[name]) for name in ("best_model_path", "kth_best_model_path")}
        moved["best_k_models"] = {here(path): score for path, score in state_dict["best_k_models"].items()}
        super().load_state_dict(state_dict | moved | {"dirpath": self.dirpath})

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        """A trainer may validate only every few epochs. In between there is no new score to go by."""
        has_validated = (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
        if self.monitor is None or (has_validated and self.monitor in trainer.callback_metrics):
            super().on_train_epoch_end(trainer, module)


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own go by way of the temporary folder, from where another file system is reached only by a copy."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        torch.save(checkpoint, content := io.BytesIO())  # writing to a file, torch hides why that failed
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())


class SetAside(lightning.Callback):
    """Renames an old run's checkpoints once a step has worked, so that a new run neither resumes nor ends with them."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.done = folder, False

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any, **__: Any) -> None:
        if trainer.is_global_zero and not self.done:
            for name, aside in _ASIDE.items():
                if (self.folder / name).exists():
                    (self.folder / name).replace(self.folder / aside)
        self.done = True


def forget_old_run(folder: Path) -> None:
    for name in _ASIDE.values():
        (folder / name).unlink(missing_ok=True)
