"""The views that a caller asks a subset for, in the two forms that operators take."""

import operator
from typing import Any

import torch
from torch import Tensor


def spelt_out(views: slice, count: int) -> slice:
    """``views.indices(count)`` for a positive step, in a form that every version of the compiler follows."""

    def place(given: Any, default: int) -> int:
        index = default if given is None else operator.index(given)
        return min(max(index + count if index < 0 else index, 0), count)

    return slice(place(views.start, 0), place(views.stop, count), operator.index(views.step or 1))


def listed(views: Any, count: int) -> Tensor:
    """The indices that a list, a mask or a falling slice chooses."""
    try:
        chosen = views if isinstance(views, slice) else torch.as_tensor(views).cpu().numpy()
        return torch.tensor(torch.arange(count, device="cpu").numpy()[chosen], device="cpu").reshape(-1)
    except IndexError as error:
        raise ValueError(f"views must be a slice, a mask or indices below {count}: {error}") from None
