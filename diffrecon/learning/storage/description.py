"""Solvers and operators as plain data and tensors. Only classes from fixed tables are ever built from them."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon import _config, geometry, priors, solvers
from diffrecon._settings import Field, Learned, Setting
from diffrecon.learning.losses import NAMED, SelfSupervised
from diffrecon.learning.methods.baselines import FBPUNet, LearnedPrimalDual
from diffrecon.learning.methods.cascade import Cascade
from diffrecon.learning.methods.deep_image_prior import DeepImagePrior
from diffrecon.learning.methods.modl import MoDL
from diffrecon.learning.methods.standard_frame import StandardFrame
from diffrecon.learning.networks.convolutional import ConvNet, UNet
from diffrecon.learning.networks.noise_net import NoiseUNet
from diffrecon.learning.storage.limits import WithinWeights, within_memory
from diffrecon.operators import BUILDERS, LinearOperator, recipe

_BASES = {"Prior", "Solver", "IterativeSolver", "PoissonSolver", "StoppingRule", "Problem", "Setting", "safe_divide"}
KINDS: dict[str, Callable[..., Any]] = {
    **{name: getattr(package, name) for package in (solvers, priors) for name in package.__all__ if name not in _BASES},
    **{
        kind.__name__: kind
        for kind in (
            Learned,
            ConvNet,
            UNet,
            NoiseUNet,
            DeepImagePrior,
            FBPUNet,
            LearnedPrimalDual,
            MoDL,
            Cascade,
            StandardFrame,
            *NAMED.values(),
        )
    },
}
_GEOMETRIES = {name: getattr(geometry, name) for name in geometry.__all__ if name != "Geometry"}
_WITH_GEOMETRIES = KINDS | _GEOMETRIES


def describe(value: Any, tensors: dict[str, Tensor], operators: bool = False) -> Any:
    """Plain data from which ``build`` makes the same again. Its arrays are added to ``tensors``."""

    def nested(value: Any) -> Any:
        return _config.describe(value, _WITH_GEOMETRIES if operators else KINDS, special)

    def special(value: Any) -> Any:
        if isinstance(value, Field):
            return special(value.values if value.setting is None else value.setting)
        if isinstance(value, Setting):
            return nested(value.fixed if value.fixed is not None else value.given or value.raw)
        if isinstance(value, nn.ModuleList):
            return nested(list(value))
        if isinstance(value, Tensor):
            key = f"argument.{len(tensors)}"
            tensors[key] = value
            return {"type": "Tensor", "key": key, "learned": isinstance(value, nn.Parameter)}
        if operators and isinstance(value, LinearOperator) and (made := recipe(value)) is not None:
            name, arguments, followed = made
            entry = {"type": name} | {key: nested(argument) for key, argument in arguments.items()}
            for key, tensor in followed.items():
                entry["geometry"][key] = special(tensor)  # type: ignore[index]
            return entry
        entry = {"type": "Custom", "name": getattr(value, "__name__", type(value).__name__)}
        return entry | ({"settings": settings} if (settings := own_settings(value)) else {})

    def own_settings(value: Any) -> dict[str, Any]:
        """Those arguments of a user's class that it keeps under their names. They serve only to tell two apart."""
        if isinstance(value, functools.partial):
            return {"function": nested(value.func), "arguments": nested([*value.args, *value.keywords.values()])}
        if not isinstance(value, (nn.Module, SelfSupervised)) or isinstance(value, LinearOperator):
            return {}
        names = [*_config.arguments_of(type(value)), *["iterations"] * isinstance(value, solvers.IterativeSolver)]
        plain = (bool, int, float, str, solvers.Solver, priors.Prior, Setting)
        settings = {name: nested(kept) for name in names if isinstance(kept := getattr(value, name, None), plain)}
        kinds = (type(part) for part in (value.modules() if isinstance(value, nn.Module) else ()))
        activations = [kind.__name__ for kind in kinds if kind.__module__ == nn.ReLU.__module__]
        return settings | ({"activations": activations} if activations else {})

    return nested(value)


def foreign_part(description: Any) -> str | None:
    """The name of the first class or function in a description that is not diffrecon's."""
    if isinstance(description, dict) and description.get("type") == "Custom":
        return description["name"]
    parts = description.values() if isinstance(description, dict) else description
    return next(filter(None, map(foreign_part, parts)), None) if isinstance(description, (dict, list)) else None


def build(
    where: str, description: Any, tensors: dict[str, Tensor], state: Iterable[Any], operators: bool = False
) -> Any:
    """``state`` holds the file's weights, which limit the size of what is built."""

    def tensor(key: str, learned: bool) -> Tensor:
        return nn.Parameter(tensors[key]) if learned else tensors[key]

    limit = WithinWeights([*state, *tensors.values()])
    table = {name: limit.applied_to(kind) for name, kind in KINDS.items()}
    if operators:
        table |= _GEOMETRIES | {name: within_memory(builder) for name, builder in BUILDERS.items()}
    with torch.random.fork_rng([]):  # networks draw their first weights
        return _config.build(where, description, table | {"Tensor": tensor})
