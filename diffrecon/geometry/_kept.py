"""Tables that follow from a geometry alone. They stay on their device for as long as the geometry lives."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from diffrecon import _checks
from diffrecon.geometry._orbit import learned_tensors

T = TypeVar("T")

_tables = WeakIdKeyDictionary()


def kept(geometry: Any, name: Hashable, like: Tensor, build: Callable[[], T]) -> T:
    """``build()``, once for each name and for each precision and device of ``like``.

    The result must not be changed, and must not hold the geometry, which would then never be freed.
    """
    if not _checks.is_concrete(like) or learned_tensors(geometry):
        return build()
    values = [value for key, value in vars(geometry).items() if not key.startswith("_")]
    stamp = [(id(value), _state(value)) for value in values]
    entries, key = _tables.setdefault(geometry, {}), (name, like.dtype, like.device)
    if key not in entries or entries[key][0] != stamp:
        with torch.inference_mode(False):
            entries[key] = stamp, build(), values  # holding the values keeps their ids unique
    return entries[key][1]


def _state(value: Any) -> Any:
    """What changes if a tensor is edited in place. One from inference mode has no count of its edits."""
    if not isinstance(value, Tensor):
        return None
    return value.tolist() if value.is_inference() else value._version
