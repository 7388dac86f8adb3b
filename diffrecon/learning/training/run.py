"""A training run from a configuration file."""

import contextlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from diffrecon import _checks, _config
from diffrecon.geometry import Grid, sampling_of, traits_of
from diffrecon.io import build_geometry, build_grid, check_size, read_yaml
from diffrecon.learning.benchmarks import benchmark
from diffrecon.learning.data.collection import general_patches
from diffrecon.learning.data.module import DataModule
from diffrecon.learning.data.pairs import StoredPairs
from diffrecon.learning.data.patches import Patches
from diffrecon.learning.data.sources import ImageFolder, RandomPhantoms
from diffrecon.learning.storage.description import KINDS
from diffrecon.learning.storage.model_file import load_model, model_path
from diffrecon.learning.training.folder import LAST, SetAside, check_spared
from diffrecon.learning.training.train import check_training, train
from diffrecon.operators import MRI, LinearOperator, projector
from diffrecon.solvers import Solver

_SECTIONS = (
    "grid",
    "geometry",
    "solver",
    "data",
    "projector",
    "training",
    "trainer",
    "description",
    "pretraining",
    "start",
)
_SCANNER = ("grid", "geometry", "projector")
_RECIPES = Path(__file__).parents[1] / "recipes"
_SOURCES = ("phantoms", "images", "pairs")
_TRAINING = ("epochs", "loss", "learning_rate", "optimizer", "average", "ignore", "greedy")
_SET_HERE = ("callbacks",)  # which are objects, and have no form in a file


def _operator(where: str, options: Any, geometry: Any, grid: Grid) -> LinearOperator:
    if traits_of(geometry).fourier:
        sampling = {name: value for name, value in sampling_of(geometry).items() if value is not None or name == "mask"}
        return _config.call(where, MRI, options, {}, grid=grid, **sampling)
    return _config.call(where, projector, options, {}, geometry=geometry, grid=grid)


def _source(kind: str, entry: Any, folder: Path, A: LinearOperator, grid: Grid, patients: str | None) -> Any:
    if kind == "phantoms":
        arguments = entry if isinstance(entry, dict) else {"count": entry}
        return _config.call("data.phantoms", RandomPhantoms, arguments, {}, grid=grid)
    path = folder / Path(str(entry)).expanduser()
    return ImageFolder(path, grid, patients) if kind == "images" else StoredPairs(path, A, patients)


def _data(config: dict[str, Any], folder: Path, seed: int | None) -> DataModule:
    """``folder`` is where the configuration's paths start."""
    grid, geometry = build_grid(config["grid"]), build_geometry(config["geometry"])
    for name, shape in (("grid", grid.shape), ("geometry", geometry.shape)):
        check_size(name, shape, 64)
    A = _operator("projector", config.get("projector", {}), geometry, grid)
    keys = [*_SOURCES, "patients", *list(_config.arguments_of(DataModule))[2:]]
    options = dict(_config.check_keys("data", config["data"], keys))
    if seed is not None:
        options["seed"] = seed
    named = [key for key in _SOURCES if key in options]
    if len(named) != 1:
        raise ValueError(f"data needs one of {', '.join(_SOURCES)}, got {' and '.join(named) or 'none'}")

    built: dict[str, Any] = {"A": A}
    patients = options.pop("patients", None)
    if "simulate" in options:
        finer = _config.check_keys("data.simulate", options.pop("simulate"), ("grid", "projector"), ("grid",))
        grid = build_grid(finer["grid"])
        physics = finer.get("projector", config.get("projector", {}))
        built["simulate"] = _operator("data.simulate.projector", physics, geometry, grid)
    built["source"] = _source(named[0], options.pop(named[0]), folder, A, grid, patients)
    for split in ("validation", "test"):
        if isinstance(options.get(split), (str, dict)):
            built[split] = _source(named[0], options.pop(split), folder, A, grid, patients)
    return _config.call("data", DataModule, options, {}, **built)


def _data_options(config: dict[str, Any], seed: int | None, reason: str) -> dict[str, Any]:
    """For data that need no scanner from the configuration."""
    if given := [section for section in _SCANNER if section in config]:
        raise ValueError(f"{reason}, so leave out {' and '.join(given)}")
    return dict(config["data"]) | ({} if seed is None else {"seed": seed})


def _benchmark(config: dict[str, Any], folder: Path, seed: int | None) -> DataModule:
    options = _data_options(config, seed, "a benchmark brings its own scanner")
    if "folder" in options:
        options["folder"] = str(folder / Path(str(options["folder"])).expanduser())
    return _config.call("data", benchmark, options, {}, name=options.pop("benchmark"))


def _patches(config: dict[str, Any], folder: Path, seed: int | None) -> Patches:
    def paths(names: Any) -> list[Path]:
        return [folder / Path(str(name)).expanduser() for name in (names if isinstance(names, list) else [names])]

    options = _data_options(config, seed, "a denoiser trains without a scanner")
    source = options.pop("patches")
    if source == "general" and not (folder / source).exists():
        return _config.call("data", general_patches, options, {})
    if isinstance(options.get("validation"), (str, list)):
        options["validation"] = paths(options["validation"])
    return _config.call("data", Patches, options, {}, source=paths(source))


def recipes() -> dict[str, Path]:
    """The configurations that trained the shipped models."""
    return {path.stem: path for path in sorted(_RECIPES.glob("*.yaml"))}


def _builder(config: dict[str, Any]) -> Any:
    keys = config["data"] if isinstance(config.get("data"), dict) else {}
    return _benchmark if "benchmark" in keys else _patches if "patches" in keys else _data


def _stages(config: dict[str, Any], path: Path) -> dict[str, dict[str, Any]]:
    """The configuration of each, by the name of its folder."""
    _config.check_keys(str(path), config, _SECTIONS, ("solver", "data"))
    stages = {"": config}
    if "pretraining" in config:
        own = _config.check_keys("pretraining", config["pretraining"], ("data", "training"), ("data",))
        stages = {"pretraining": config | {"training": {}} | own, "": config}
    if _data not in map(_builder, stages.values()):
        return stages
    _config.check_keys(str(path), config, _SECTIONS, ("grid", "geometry"))
    return {
        name: {key: value for key, value in stage.items() if _builder(stage) is _data or key not in _SCANNER}
        for name, stage in stages.items()
    }


@contextlib.contextmanager
def _naming(stage: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        if stage:
            raise ValueError(f"{stage}: {error}") from error
        raise


def _stored(name: str, folder: Path, outputs: list[Path]) -> Solver:
    model = model_path(own if (own := folder / Path(name).expanduser()).is_file() else name)
    for output in outputs:
        check_spared(model, output)
    return load_model(model)


def _start_from(solver: Solver, model: Solver) -> None:
    """Give the solver all of a model's weights. It may have more, such as those for neighbouring slices."""
    own, given = solver.state_dict(), model.state_dict()
    if others := [key for key, value in given.items() if key not in own or own[key].shape != value.shape]:
        raise ValueError(f"start: the solver has no place for that model's {others[0]}; give both the same settings")
    solver.load_state_dict(given, strict=False)


def _solver(entry: Any, folder: Path, seed: int, outputs: list[Path]) -> Solver:
    """A new one, or a model to go on from. ``outputs`` are the folders that the run writes to."""
    if isinstance(entry, str):
        return _stored(entry, folder, outputs)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        solver = _config.build("solver", entry, KINDS)
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must describe a solver, got {type(solver).__name__}")
    return solver


def run(path: Path, folder: Path, resume: bool, seed: int | None, progress: bool, **trainer: Any) -> dict[str, float]:
    if not path.is_file() and not path.suffix and len(path.parts) == 1:
        path = recipes()[_checks.choice("a configuration that is not a file", str(path), recipes())]
    config = _config.check_keys(str(path), read_yaml(path), _SECTIONS)
    valid = [key for key in inspect.signature(lightning.Trainer).parameters if key not in _SET_HERE]
    trainer = _config.check_keys("trainer", config.get("trainer", {}), valid) | trainer
    options: dict[str, Any] = {
        "progress": progress,
        "description": str(config.get("description") or "").strip(),
        **trainer,
    }

    # Every stage is checked before the first one runs.
    stages, data, training = _stages(config, path), {}, {}
    for name, stage in stages.items():
        with _naming(name):
            data[name] = _builder(stage)(stage, path.parent, seed)
    outputs = [folder / name for name in stages]
    solver = _solver(config["solver"], path.parent, data[""].seed, outputs)
    if "start" in config:
        _start_from(solver, _stored(str(config["start"]), path.parent, outputs))
    for name, stage in stages.items():
        with _naming(name):
            training[name] = _config.check_keys("training", stage.get("training", {}), _TRAINING)
            if isinstance(loss := training[name].get("loss"), dict):
                training[name] = training[name] | {"loss": _config.build("training.loss", loss, KINDS)}
            check_training(solver, data[name], **training[name])

    try:
        if "pretraining" in stages and not (resume and (folder / LAST).exists()):
            name = "pretraining"
            aside = SetAside(folder)  # or resuming the pretraining would lead on to an old run
            train(solver, data[name], folder / name, resume=resume, callbacks=[aside], **training[name], **options)
            resume, options["overwrite"] = False, True
        return train(solver, data[""], folder, resume=resume, **training[""], **options)
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from error
