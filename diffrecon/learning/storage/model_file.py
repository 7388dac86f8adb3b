"""Solvers as safetensors files. A file names classes only from a fixed table, so loading runs no code of its choice."""

import json
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import nn

from diffrecon import _checks
from diffrecon._migrations import FORMAT_VERSION, check_version, upgraded_solver
from diffrecon.io import PathLike, atomic, existing, reading
from diffrecon.learning.storage.comparing import WITHOUT_EFFECT, difference, settings_of, without_arrays
from diffrecon.learning.storage.description import build, describe, foreign_part
from diffrecon.solvers import Solver

_SHIPPED = Path(__file__).parents[1] / "models"


def save_model(path: PathLike, solver: Solver, description: str = "") -> None:
    """Write a solver's configuration and weights to a ``.safetensors`` file, with an optional note on its limits.

    Args:
        path: The file to write.
        solver: Any solver. If it holds classes or functions of your own, ``load_model`` will need ``into``.
        description: The note, which ``diffrecon info`` shows.

    Example:
        >>> dr.save_model("model.safetensors", dr.MLEM(10, relaxation=dr.Learned(1.2)))
        >>> dr.load_model("model.safetensors").iterations
        10
    """
    if not isinstance(solver, Solver):
        raise TypeError(f"solver must be a solver, got {type(solver).__name__}")
    tensors = {f"state.{key}": value for key, value in solver.state_dict().items()}
    configuration = describe(solver, tensors)
    metadata = {"diffrecon_format": str(FORMAT_VERSION), "solver": json.dumps(configuration)}
    metadata["description"] = description
    copies = {key: value.detach().cpu().clone(memory_format=torch.contiguous_format) for key, value in tensors.items()}
    with atomic(Path(path)) as temporary:
        temporary.write_bytes(safetensors.torch.save(copies, metadata))


def shipped_models() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_SHIPPED.glob("*.safetensors"))}


def model_path(name: PathLike) -> Path:
    shipped = shipped_models()
    if str(name) in shipped and not Path(name).is_file():
        return shipped[str(name)]
    if not Path(name).exists() and not Path(name).suffix:
        _checks.choice("a model that is not a file", str(name), shipped)
    return existing(name)


def model_metadata(path: Path) -> dict[str, str]:
    with reading(path, "a model"), safetensors.safe_open(path, "pt") as file:
        if "diffrecon_format" not in (metadata := file.metadata() or {}):
            raise ValueError("it was not written by dr.save_model")
        check_version(int(metadata["diffrecon_format"]))
        return metadata


def load_model(path: PathLike, into: Solver | None = None) -> Solver:
    """A saved solver, in evaluation mode. Nothing is unpickled, and nothing that the file names is imported.

    Args:
        path: A file from ``save_model``, or the name of a model that ships with the package: ``"general"``,
            ``"ct-ellipses"``, ``"pet-brain"``, ``"pet-brain-3d"``, ``"ct-helsinki"``, ``"pet-small"`` or
            ``"ct-small"``. ``diffrecon info NAME`` states their training data and limits.
        into: A solver to fill with the weights. It is needed if the saved one held your own classes or functions. It
            must have the saved one's settings; to run the weights with others, change those afterwards.

    Example:
        >>> type(dr.load_model("pet-small")).__name__
        'MAPEM'
    """
    path = model_path(path)
    metadata = model_metadata(path)
    with reading(path, "a model"), torch.inference_mode(False):  # a prior's gradient needs autograd inside
        tensors = safetensors.torch.load_file(path)
        state = {key.removeprefix("state."): tensors.pop(key) for key in list(tensors) if key.startswith("state.")}
        solver = into
        if solver is None:
            configuration = upgraded_solver(json.loads(metadata["solver"]), int(metadata["diffrecon_format"]))
            if name := foreign_part(configuration):
                raise ValueError(
                    f"{name} is not part of diffrecon; build the solver and call dr.load_model(path, into=solver)"
                )
            solver = build("solver", configuration, tensors, state.values())
            if not isinstance(solver, Solver):
                raise ValueError("it does not describe a solver")
        else:
            _check_same(without_arrays(json.loads(metadata["solver"]), tensors), settings_of(solver))
        solver.load_state_dict(state, assign=into is None)
    _mark_as_trained(solver)
    return solver.eval()


def _check_same(saved: Any, given: Any) -> None:
    if found := difference(saved, given, (*WITHOUT_EFFECT, "name"), "solver"):  # a class of the user's may be renamed
        raise ValueError(f"it was saved with {found}; build `into` with the same settings")


def _layers(solver: nn.Module) -> list[Any]:
    return [part for part in solver.modules() if isinstance(part, (nn.Linear, nn.modules.conv._ConvNd))]


def _mark_as_trained(solver: Solver) -> None:
    """Our networks begin with a layer of zeros, and so show whether they were saved before any training."""
    if all(layer.weight.any() for layer in _layers(solver)):
        for layer in _layers(solver):
            layer._was_loaded = True


def is_trained(solver: nn.Module) -> bool:
    """Whether most of the networks' weights that can learn came from a trained model's file."""
    sizes = [0, 0]
    for layer in _layers(solver):
        sizes[hasattr(layer, "_was_loaded")] += sum(p.numel() for p in layer.parameters() if p.requires_grad)
    return sizes[True] > sizes[False]
