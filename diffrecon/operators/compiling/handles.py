"""Numbers in tensors, by which a compiled graph finds Python objects when it runs."""

import itertools
import secrets
import weakref
from collections.abc import MutableMapping
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks, _torch

# Each process starts somewhere else, so that a saved graph cannot find another process's object under its number.
_numbers = itertools.count(secrets.randbits(62))
_held: dict[int, Any] = {}
_watched: MutableMapping[int, Any] = weakref.WeakValueDictionary()


def handle_to(thing: Any, keep_alive: bool) -> Tensor | None:
    """None inside a function transform or a trace, whose tensors hold no number.

    With ``keep_alive``, the thing lives as long as the handle, and must not hold it.
    """
    if torch.compiler.is_compiling() or _torch.transforms_active():
        return None
    number = next(_numbers)
    with torch.inference_mode(False):
        handle = torch.full((), number, device="cpu")
    if not _checks.readable(handle):
        return None
    if keep_alive:
        _held[number] = thing
        weakref.finalize(handle.untyped_storage(), _held.pop, number)
    else:
        _watched[number] = thing
    return handle


def look_up(handle: Tensor) -> Any:
    number = int(handle)
    if number in _held:
        return _held[number]
    if (thing := _watched.get(number)) is None:
        raise RuntimeError(
            "this graph calls an operator that no longer exists, or that another process made; a graph cannot be "
            "saved with its projector, so save the solver with dr.save_model, and compile it again"
        )
    return thing
