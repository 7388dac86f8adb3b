"""What a caller may ask of a reconstruction. The command's flags have the same names, and their help explains each."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from diffrecon import _checks, learning
from diffrecon._tensors import Array
from diffrecon.io import PathLike, image_format
from diffrecon.reconstruction.defaults.methods import ALL_METHODS, SETTINGS
from diffrecon.scans import Image
from diffrecon.solvers import Diffusion, Solver

GivenImage = PathLike | Image | Array | None
_MOST = 10**6  # pixels across, slices or samples; more is a slip of the finger


@dataclass(frozen=True, eq=False)
class Options:
    """None leaves a choice to the scan."""

    settings: dict[str, Any]  # of a method by name, such as its iterations
    method: str | None = None  # its name, or that of the solver
    solver: Solver | None = None  # a model, or the caller's own
    grid: Any = None  # the image's, once the scan is read
    tune: bool = False
    guide: GivenImage | Sequence[GivenImage] = None
    uncertainty: bool | PathLike = False  # a path also receives the map
    samples: int | None = None

    # Reading
    geometry: Any = None
    arc: float | None = None
    start_angle: float | None = None
    angles: Any = None
    spacing: float | None = None
    source_to_origin: float | None = None
    source_to_detector: float | None = None
    center: float | None = None
    values: str | None = None
    flats: GivenImage = None
    darks: GivenImage = None
    stripes: int | None = None
    axis: str | None = None
    keep_zingers: bool = False
    keep_drift: bool = False
    paganin: Mapping[str, float] | None = None
    variable: str | None = None
    energy_window: int | Sequence[int] | None = None
    trajectory_unit: str | None = None
    collimator: Any = None
    holes: Sequence[Any] | None = None
    beds: Sequence[float] | None = None

    # The image and the physics
    size: int | None = None
    pixel_size: float | None = None
    image_model: str | None = None
    attenuation: GivenImage = None
    energy: float | None = None
    field_map: GivenImage = None
    scatter: bool | None = None
    beam_hardening: bool = False
    metal: bool | float = False  # or the attenuation above which a pixel is metal

    # The unit
    calibration_factor: float | None = None
    sensitivity: float | None = None
    duration: float | None = None
    span: float | None = None
    half_life: float | None = None
    dose: float | None = None
    delay: float | None = None
    body_weight: float | None = None
    suv: bool = False

    # Running
    slab: int | None = None
    memory: float | None = None  # in GiB
    scratch: PathLike | None = None
    device: torch.device | str | None = None
    sharded: bool = False
    seed: int | None = None
    progress: bool | None = None


def checked_options(method: Any, given: dict[str, Any]) -> Options:
    """From the arguments of ``reconstruct``."""
    names = {field.name for field in fields(Options)} - {"settings", "method", "solver", "grid"} | {"model", *SETTINGS}
    for name in given.keys() - names:
        raise TypeError(f"reconstruct has no option {name!r}{_checks.suggestion(name, names)}")
    given = {name: value for name, value in given.items() if value is not None}
    if "model" in given and method is not None:
        raise ValueError("a `model` is a method of its own, so leave out `method`")
    for name in given.keys() & {"size", "slab", "samples"}:
        _checks.integer(f"`{name}`", given[name], 2 if name == "samples" else 1, _MOST)
    for name in given.keys() & {
        "tune",
        "sharded",
        "progress",
        "scatter",
        "suv",
        "beam_hardening",
        "keep_zingers",
        "keep_drift",
    }:
        _checks.choice(name, given[name], (False, True))
    if not isinstance(given.get("metal", False), bool):
        _checks.positive("`metal`", given["metal"])
    settings = {name: given.pop(name) for name in SETTINGS if name in given}
    method = given.pop("model", method)
    options = _with_method(Options(settings, **given), method)
    if options.solver is not None and settings:
        raise ValueError(f"{options.method} brings its own settings, so leave out `{next(iter(settings))}`")
    if isinstance(options.uncertainty, (str, Path)):
        image_format(Path(options.uncertainty))
    if options.uncertainty and not isinstance(options.solver, Diffusion):
        raise ValueError("`uncertainty` needs a model that draws samples; pass `model=general`")
    if options.samples and not options.uncertainty:
        raise ValueError("`samples` has no effect without `uncertainty`")
    return options


def _with_method(options: Options, method: Any) -> Options:
    if method is None:
        return options
    if isinstance(method, Solver):
        return replace(options, method=type(method).__name__, solver=method)
    if not isinstance(method, (str, os.PathLike)):
        raise TypeError(f"method must be a name, a model's file or a solver such as dr.MLEM(20), got {method!r}")
    if (name := os.fspath(method)).lower() in ALL_METHODS:
        return replace(options, method=name.lower())
    if "." not in name and not Path(name).is_file():
        _checks.choice("`method`", name, [*ALL_METHODS, *learning.shipped_models()])
    return replace(options, method=name, solver=learning.load_model(name).requires_grad_(options.tune))
