"""The user's own loaders."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import lightning
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.utils.data import DataLoader, Dataset, IterableDataset

from diffrecon.learning.data.random import random_state, set_random_state
from diffrecon.learning.data.seeded_data import SeededData

_SPLITS = ("train", "val", "test")


class _Loaders(lightning.LightningDataModule):
    def __init__(self, loaders: dict[str, Any]) -> None:
        super().__init__()
        self.loaders = loaders

    def train_dataloader(self) -> Any:
        return self.loaders["train"]

    def val_dataloader(self) -> Any:
        return self.loaders.get("val")

    def test_dataloader(self) -> Any:
        return self.loaders.get("test")


def as_data_module(data: Any) -> lightning.LightningDataModule:
    if isinstance(data, lightning.LightningDataModule):
        return data
    several = isinstance(data, tuple) or (isinstance(data, list) and any(isinstance(d, DataLoader) for d in data))
    loaders = list(data) if several else [data]
    if not 1 <= len(loaders) <= len(_SPLITS) or loaders[0] is None:
        raise ValueError(f"data must be loaders for training, validation and perhaps test, got {len(loaders)}")
    if not several and isinstance(data, list) and any(isinstance(item, (list, tuple)) for item in data):
        raise ValueError(
            "data is a list of lists, which may be batches or loaders; pass a tuple, as (training, validation) or "
            "(batches,)"
        )
    return _Loaders({split: _loader(given) for split, given in zip(_SPLITS, loaders) if given is not None})


def _loader(given: Any) -> Any:
    """Lightning would take a list or a dict for several loaders, and a batch's arrays for streams of batches."""
    if isinstance(given, (Mapping, list, tuple)):
        parts = list(given.values() if isinstance(given, Mapping) else given)
        if parts and all(isinstance(part, (DataLoader, IterableDataset, Iterator)) for part in parts):
            return given
        if isinstance(given, Mapping):
            raise TypeError("data must be loaders or lists of batches, got a batch itself; put the batches in a list")
        return DataLoader(parts, batch_size=None)  # type: ignore[arg-type]
    unbatched = isinstance(given, Dataset) and not isinstance(given, IterableDataset)
    if unbatched or not isinstance(given, Iterable):
        raise TypeError(
            f"data must be DataLoaders or a LightningDataModule, got {type(given).__name__}; wrap a Dataset in "
            "torch.utils.data.DataLoader, or in dr.learning.DataModule to simulate its scans"
        )
    return given


def given_loaders(data: lightning.LightningDataModule) -> dict[str, Any] | None:
    """The loaders by split, if the user gave loaders and not a module."""
    return data.loaders if isinstance(data, _Loaders) else None


def has_split(data: lightning.LightningDataModule, split: str) -> bool:
    """Whether there is something for ``"val"`` or for ``"test"``."""
    if isinstance(data, _Loaders):
        return split in data.loaders
    method = f"{split}_dataloader"
    if isinstance(data, SeededData) and not is_overridden(method, data, SeededData):
        return len(getattr(data, method)()) > 0
    return is_overridden(method, data, lightning.LightningDataModule)


class RandomState(lightning.Callback):
    """Keeps the generators that shuffle a user's loader in the checkpoint, so that a resumed run sees the same batches.

    Several processes shuffle by the epoch's number instead, and each must keep random numbers of its own.
    """

    def on_save_checkpoint(self, trainer: lightning.Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        own = getattr(trainer.train_dataloader, "generator", None)
        checkpoint["diffrecon_random"] = random_state() | {"loader": None if own is None else own.get_state()}

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        state = checkpoint.get("diffrecon_random")
        if state is None or trainer.world_size > 1:
            return
        set_random_state(state)
        if state["loader"] is not None and isinstance(trainer.datamodule, _Loaders):
            own = getattr(trainer.datamodule.train_dataloader(), "generator", None)
            if own is not None:
                own.set_state(state["loader"].cpu())
