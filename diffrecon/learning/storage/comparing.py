"""Settings as plain data, and the first difference between two sets of them."""

import json
import math
from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from diffrecon.learning.storage.description import describe

#: These change how a result is found or shown, and not the result. A learned value's start is gone once it is loaded.
WITHOUT_EFFECT = ("gradient", "progress", "backend", "initial")
_ALIKE = 1e-6  # the same array's checksums differ by less from one machine or precision to another


def checksum(array: Tensor) -> float:
    """A number that changes with an array's values and with their order, but hardly with rounding."""
    values = array.detach().cpu()
    values = values.to_sparse_coo().coalesce().values() if values.layout != torch.strided else values
    values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    values = values.flatten().double().nan_to_num(0, 0, 0)
    return float((values.abs() + values / 2) @ torch.linspace(1, 2, len(values), dtype=torch.float64, device="cpu"))


def without_arrays(description: Any, tensors: Mapping[str, Tensor]) -> Any:
    """A description in which each fixed array is a shape and a checksum."""
    if isinstance(description, list):
        return [without_arrays(item, tensors) for item in description]
    if not isinstance(description, dict):
        return description
    if description.get("type") == "Tensor":
        array = tensors[description["key"]]
        return {"shape": list(array.shape)} | ({} if description["learned"] else {"checksum": checksum(array)})
    return {key: without_arrays(value, tensors) for key, value in description.items()}


def settings_of(value: Any) -> Any:
    """A solver, an operator, a loss or a plain value, as data for JSON."""
    if isinstance(value, Mapping):
        return {str(key): settings_of(item) for key, item in value.items()}
    tensors: dict[str, Tensor] = {}
    return without_arrays(describe(value, tensors, operators=True), tensors)


def difference(saved: Any, given: Any, ignore: Collection[str] = WITHOUT_EFFECT, where: str = "") -> str | None:
    """The first one in words, such as ``solver.iterations=3, got 1``. What only one side states is not compared."""
    if isinstance(saved, dict) and isinstance(given, dict) and saved.get("type") == given.get("type"):
        keys = [key for key in saved if key in given and key not in ignore]
        places = [
            (saved[key], given[key], where if key == "settings" else f"{where}.{key}".lstrip(".")) for key in keys
        ]
    elif isinstance(saved, list) and isinstance(given, list) and len(saved) == len(given):
        places = [(first, second, f"{where}[{k}]") for k, (first, second) in enumerate(zip(saved, given))]
    else:
        are_numbers = isinstance(saved, (int, float)) and isinstance(given, float)
        same = math.isclose(saved, given, rel_tol=_ALIKE) if are_numbers else saved == given
        return None if same else f"{where}={_brief(saved)}, got {_brief(given)}"
    return next(filter(None, (difference(first, second, ignore, place) for first, second, place in places)), None)


def _brief(value: Any) -> str:
    if isinstance(value, dict) and "type" in value:
        return str(value.get("name", value["type"]))
    text = json.dumps(value) if isinstance(value, (dict, list)) else repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def check_resumed(saved: Any, given: Any, ignore: Collection[str] = ()) -> None:
    if found := difference(saved, given, (*WITHOUT_EFFECT, *ignore)):
        raise ValueError(f"this run began with {found}; resume it with the same, or start a new run from its model")
