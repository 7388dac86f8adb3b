"""A module's arguments inside its checkpoint.

Diffrecon's own solvers and operators are described as plain data. Anything else is pickled too, as bytes that are
unpickled only at the user's word.
"""

import io
import pickle
from typing import Any

import fsspec
import torch
from torch import Tensor

from diffrecon import _checks, _migrations
from diffrecon.learning.storage.comparing import without_arrays
from diffrecon.learning.storage.description import build, describe, foreign_part

KEY = "diffrecon_arguments"


def _load(file: Any, trusted: bool) -> Any:
    return torch.load(file, "cpu", _migrations if trusted else None, weights_only=not trusted)


def peek(source: Any, trusted: bool) -> dict[str, Any]:
    """The checkpoint at a path, at a URL or in an open file, which is left where it was."""
    if hasattr(source, "read"):
        start = source.tell()
        checkpoint = _load(source, trusted)
        source.seek(start)
        return checkpoint
    with fsspec.open(str(source), "rb") as file:
        return _load(file, trusted)


def pack(value: Any) -> dict[str, Any]:
    tensors: dict[str, Tensor] = {}
    description = describe(value, tensors, operators=True)
    if (foreign := foreign_part(description)) is None:
        return {"description": description, "tensors": {key: t.detach().cpu() for key, t in tensors.items()}}
    packed, buffer = {"foreign": foreign, "settings": without_arrays(description, tensors)}, io.BytesIO()
    try:
        torch.save(value, buffer)
    except (pickle.PickleError, AttributeError, TypeError, RuntimeError):  # such as a lambda
        return packed
    return packed | {"pickled": torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8).clone()}


def settings(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint tells of each argument, in the form of ``settings_of``."""
    arguments = checkpoint.get(KEY, {}).items()
    described = {name: without_arrays(a["description"], a["tensors"]) for name, a in arguments if "description" in a}
    return {"optimizer": "adam"} | described | {name: a["settings"] for name, a in arguments if "settings" in a}


@_checks.tolerating(_checks.warn)
def unpack(name: str, packed: dict[str, Any], trusted: bool, state: dict[str, Any]) -> Any:
    """One argument, for the weights in ``state``. A function that cannot be restored gives a ``Missing``."""
    if "description" in packed:
        return build(name, packed["description"], packed["tensors"], state.values(), operators=True)
    if trusted and "pickled" in packed:
        return _load(io.BytesIO(packed["pickled"].cpu().numpy().tobytes()), trusted)
    unpickle = ", or weights_only=False if you trust the file" if "pickled" in packed else ""
    return Missing(
        f"the checkpoint's {name} holds {packed['foreign']}, which it cannot describe; pass {name}=... to "
        f"load_from_checkpoint{unpickle}"
    )


class Missing:
    """Stands in for an operator or a loss, so that the solver can be used without it."""

    def __init__(self, message: str) -> None:
        self.message = message

    def __call__(self, *arguments: Any) -> Any:
        raise ValueError(self.message)
