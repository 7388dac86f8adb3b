"""A training run from a configuration file."""

import inspect
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from diffrecon import _config
from diffrecon.io._geometry import build_geometry, build_grid
from diffrecon.io._yaml import read_yaml
from diffrecon.learning._data import DataModule
from diffrecon.learning._model_file import KINDS
from diffrecon.learning._sources import ImageFolder, RandomPhantoms, StoredPairs
from diffrecon.learning._train import train
from diffrecon.operators import projector
from diffrecon.solvers import Solver

_SECTIONS = ("grid", "geometry", "solver", "data", "projector", "training", "trainer")
_SOURCES = {"phantoms": RandomPhantoms, "images": ImageFolder, "pairs": StoredPairs}
_SET_HERE = ("max_epochs", "callbacks", "enable_progress_bar", "logger")


def run(path: Path, folder: Path, resume: bool, seed: int | None, progress: bool, **trainer: Any) -> dict[str, float]:
    config = _config.check_keys(str(path), read_yaml(path), _SECTIONS, _SECTIONS[:4])
    grid = build_grid(config["grid"])
    A = _config.call(
        "projector", projector, config.get("projector", {}), {}, geometry=build_geometry(config["geometry"]), grid=grid
    )

    keys = [*_SOURCES, *list(_config.arguments_of(DataModule))[2:]]
    options = dict(_config.check_keys("data", config["data"], keys)) | ({} if seed is None else {"seed": seed})
    if len(named := [key for key in _SOURCES if key in options]) != 1:
        raise ValueError(f"data needs one of {', '.join(_SOURCES)}, got {' and '.join(named) or 'none'}")
    entry = options.pop(named[0])
    if named == ["phantoms"]:
        source = _config.call(
            "data.phantoms", RandomPhantoms, entry if isinstance(entry, dict) else {"count": entry}, {}, grid=grid
        )
    else:
        source = _SOURCES[named[0]](path.parent / Path(str(entry)).expanduser(), grid if named == ["images"] else A)
    data = _config.call("data", DataModule, options, {}, source=source, A=A)

    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(data.seed)
        solver = _config.build("solver", config["solver"], KINDS)
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must describe a solver, got {type(solver).__name__}")
    training = _config.check_keys("training", config.get("training", {}), ("epochs", "loss", "learning_rate"))
    valid = [key for key in inspect.signature(lightning.Trainer).parameters if key not in _SET_HERE]
    trainer = _config.check_keys("trainer", config.get("trainer", {}), valid) | trainer
    try:
        return train(solver, data, folder, resume=resume, progress=progress, **training, **trainer)
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from error
