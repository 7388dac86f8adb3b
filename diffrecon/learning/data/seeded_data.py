"""Loaders whose samples depend only on a seed, their index and the epoch."""

from typing import Any

import lightning
import torch
from torch.utils.data import DataLoader

from diffrecon import _checks
from diffrecon.learning.data.examples import EpochSampler, collate


class SeededData(lightning.LightningDataModule):
    _parts: list[Any]  # Datasets for training, validation and test
    _collate = staticmethod(collate)

    def __init__(self, batch_size: int, workers: int, seed: int) -> None:
        super().__init__()
        self._first_epoch = 0
        self.batch_size = _checks.integer("batch_size", batch_size)
        self.workers, self.seed = _checks.integer("workers", workers, 0), _checks.integer("seed", seed, 0)
        self._settings: dict[str, Any] = {}  # the further arguments on which the batches depend

    def state_dict(self) -> dict[str, Any]:
        """The epoch that training has reached, for a checkpoint."""
        # A checkpoint is written before Lightning's current_epoch moves on.
        return {"epoch": self.trainer.fit_loop.epoch_progress.total.processed if self.trainer else 0}  # type: ignore[attr-defined]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a checkpoint's epoch."""
        self._first_epoch = state_dict["epoch"]

    def train_dataloader(self) -> DataLoader[Any]:
        """The training batches, in a new order and with new random draws in each epoch."""
        trainer, examples = self.trainer, self._parts[0]
        place = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        sampler = EpochSampler(examples, *place, seed=self.seed)
        sampler.set_epoch(self._first_epoch)  # workers read ahead before Lightning sets it
        return self._loader(examples, sampler)

    def val_dataloader(self) -> DataLoader[Any]:
        """The validation batches, which never change."""
        return self._loader(self._parts[1])

    def test_dataloader(self) -> DataLoader[Any]:
        """The test batches, which never change."""
        return self._loader(self._parts[2])

    def _loader(self, examples: Any, sampler: EpochSampler | None = None) -> DataLoader[Any]:
        return DataLoader(
            examples,
            self.batch_size,
            sampler=sampler,
            num_workers=self.workers,
            collate_fn=self._collate,
            pin_memory=self.trainer is not None and self.trainer.strategy.root_device.type == "cuda",
            persistent_workers=self.workers > 0,
            generator=torch.Generator(),
        )


def length_of(name: str, source: Any) -> int:
    if isinstance(source, DataLoader) or not (hasattr(source, "__len__") and hasattr(source, "__getitem__")):
        raise TypeError(
            f"{name} must be a sequence or a Dataset with a length, got {type(source).__name__}; a DataLoader goes "
            "straight to train"
        )
    if not len(source):
        raise ValueError(f"{name} must hold some examples, got none")
    return len(source)
