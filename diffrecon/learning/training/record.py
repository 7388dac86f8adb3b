"""What a run was made of: enough to repeat it, and to tell whether a resumed run is the same one."""

import itertools
import json
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Subset

from diffrecon import __version__
from diffrecon.geometry import Grid
from diffrecon.io import atomic
from diffrecon.learning.data.examples import Examples
from diffrecon.learning.data.seeded_data import SeededData
from diffrecon.learning.data.sources import FROM_FILES, is_in_memory
from diffrecon.learning.storage.comparing import check_resumed, checksum, settings_of
from diffrecon.learning.training.folder import RECORD
from diffrecon.learning.training.loaders import given_loaders

_KEY = "diffrecon_run"
_SPLITS = ("training", "validation", "test")
_PACKAGES = ("torch", "lightning", "numpy", "numba")
#: A trainer's arguments that change the weights or the choice among them. The others may change when a run is resumed.
_DECISIVE = ["precision", "accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "overfit_batches"]
_DECISIVE += ["limit_train_batches", "limit_val_batches"]


class Record(lightning.Callback):
    """Writes ``run.json``, and refuses to resume with other data or another trainer. The module checks its own part."""

    def __init__(self, folder: Path, data: Any, settings: dict[str, Any], trainer: dict[str, Any]) -> None:
        self.path, self.data, self.given = folder / RECORD, data, settings_of(trainer)
        self.settings = settings_of(settings) | {"data": _data(data)}
        self.starts: list[dict[str, Any]] = []
        self.written = False

    def setup(self, trainer: lightning.Trainer, module: Any, stage: str) -> None:
        names = [name for name in _DECISIVE if self.given.get(name) != "auto"]  # which follows the hardware
        used = {name: getattr(trainer, name) for name in names} | {"processes": trainer.world_size}
        self.settings.setdefault("trainer", json.loads(json.dumps(used)))

    def on_load_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        if _KEY in checkpoint:
            saved = json.loads(checkpoint[_KEY])
            check_resumed(saved["settings"], self.settings)
            self.starts = saved["starts"]

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint[_KEY] = json.dumps({"settings": self.settings, "starts": self.starts})

    def on_train_start(self, trainer: lightning.Trainer, module: Any) -> None:
        versions = {"diffrecon": __version__, "python": platform.python_version()} | {n: version(n) for n in _PACKAGES}
        start: dict[str, Any] = {"step": trainer.global_step, "epochs": trainer.max_epochs}
        start |= {"torch_seed": torch.initial_seed(), "weights": sum(map(checksum, module.parameters()))}
        start |= {"device": module.device.type, "threads": torch.get_num_threads()}
        self.starts.append(start | {"trainer": self.given, "versions": versions})

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Beside the first checkpoint, so that a start that fails leaves nothing."""
        if trainer.is_global_zero and not self.written:
            record = settings_of(module._arguments()) | self.settings
            record |= {"files": _files(self.data), "starts": self.starts}
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(self.path) as temporary:
                temporary.write_text(json.dumps(record, indent=1), "utf-8")
        self.written = True


def _data(data: Any) -> dict[str, Any]:
    if isinstance(data, SeededData):
        own = {"type": type(data).__name__, "batch_size": data.batch_size, "seed": data.seed} | data._settings
        splits = {name: [_items(*pool) for pool in _pools(part)] for name, part in zip(_SPLITS[:2], data._parts)}
        test = [{"items": _runs(indices)} for _, indices in _pools(data._parts[2])]
        return settings_of(own) | splits | {"test": test}
    if (loaders := given_loaders(data)) is not None:
        return {"type": "loaders"} | {"training": _loader(loaders["train"]), "validation": _loader(loaders.get("val"))}
    return {"type": type(data).__name__} | settings_of(data.hparams)


def _pools(part: Any) -> list[tuple[Any, Iterable[int]]]:
    """Each source of a split, and which of its items belong to it."""
    return [(part.source, part.indices)] if isinstance(part, Examples) else list(getattr(part, "pools", []))


def _items(source: Any, indices: Iterable[int]) -> dict[str, Any]:
    """Reading all of a source that is not in memory could take hours, so only its plain attributes stand for it."""
    if is_in_memory(source):
        return {"items": _runs(indices), "checksum": sum(_checksum(source[k]) for k in indices)}
    is_ours = type(source).__module__.startswith("diffrecon.")
    plain = settings_of({k: v for k, v in vars(source).items() if isinstance(v, (int, str, Grid))}) if is_ours else {}
    return {"items": _runs(indices), "source": type(source).__name__} | plain


def _checksum(item: Any) -> float:
    if isinstance(item, (Mapping, list, tuple)):
        return sum(map(_checksum, item.values() if isinstance(item, Mapping) else item))
    is_numbers = isinstance(item, Tensor) or getattr(getattr(item, "dtype", None), "kind", "O") in "biufc"
    return checksum(item if isinstance(item, Tensor) else torch.tensor(item.copy())) if is_numbers else 0.0


def _loader(loader: Any) -> Any:
    if not isinstance(loader, DataLoader):
        return None if loader is None else type(loader).__name__
    record = {"batch_size": loader.batch_size, "drop_last": loader.drop_last, "order": type(loader.sampler).__name__}
    source: Any = loader.dataset
    if hasattr(loader.sampler, "indices"):
        source = Subset(source, loader.sampler.indices)
    if isinstance(source, Subset):
        return record | _items(source.dataset, [int(k) for k in source.indices])
    return record | (_items(source, range(len(source))) if hasattr(source, "__len__") else {})


def _runs(indices: Iterable[int]) -> str:
    """Such as ``0-19, 40-59``."""
    groups = itertools.groupby(enumerate(indices), lambda pair: pair[1] - pair[0])
    runs = ([index for _, index in group] for _, group in groups)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _files(data: Any) -> dict[str, list[str]]:
    """Those of each split. Their names may be patients', so they stay out of checkpoints and models."""
    parts = zip(_SPLITS, data._parts if isinstance(data, SeededData) else ())
    pools = {name: [pool for pool in _pools(part) if isinstance(pool[0], FROM_FILES)] for name, part in parts}
    return {name: sorted({s.files[k] for s, indices in own for k in indices}) for name, own in pools.items() if own}
