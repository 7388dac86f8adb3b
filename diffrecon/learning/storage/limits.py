"""What a file's description may build. A few bytes can name a network or a scanner of any size."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from diffrecon import _checks, _config
from diffrecon.geometry import Geometry, Grid

_OVERHEAD = 1000  # values that take as much memory as an empty tensor with its module
_COPIES = 3  # of each weight, since a cascade's stages are copies of a solver that is then dropped
_SLACK = 2**20  # values; a small mismatch is left to load_state_dict, which names the weight
_VALUE, _RAY = 4, 128  # bytes


class WithinWeights(TorchFunctionMode):
    """Refuses, before they are allocated, far more new weights than the ``stored`` ones can fill."""

    def __init__(self, stored: Iterable[Any]) -> None:
        super().__init__()
        dense = [value for value in stored if isinstance(value, Tensor) and value.layout == torch.strided]
        sizes = [min(t.numel(), t.untyped_storage().nbytes()) for t in dense]  # an expanded one has any size for free
        self.stored = sum(sizes)
        self.left = _SLACK + _COPIES * (self.stored + _OVERHEAD * len(sizes))

    def applied_to(self, kind: Callable[..., Any]) -> Callable[..., Any]:
        def limited(**arguments: Any) -> Any:
            with self:
                return kind(**arguments)

        limited.__signature__ = _signature(kind)  # type: ignore[attr-defined]
        return limited

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if values := _new_values(func, args):
            self.left -= values + _OVERHEAD
        if self.left < 0:
            raise ValueError(f"it needs far more than the {self.stored:,} weights in the file, which must be damaged")
        return func(*args, **kwargs or {})


@functools.cache
def _signature(kind: Callable[..., Any]) -> inspect.Signature:
    return inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in _config.arguments_of(kind).values()])


def _new_values(func: Any, args: Any) -> int:
    """Layers and filters begin in a factory, a cascade's stages as clones, and per-iteration settings as repeats."""
    if func in (torch.empty, torch.zeros, torch.randn) and args:
        return math.prod(args if isinstance(args[0], int) else args[0])
    if func in (Tensor.clone, Tensor.repeat):
        return args[0].numel() * math.prod(count for count in args[1:] if isinstance(count, int))
    return 0


def within_memory(builder: Callable[..., Any]) -> Callable[..., Any]:
    """An operator's builder that first refuses what this machine could not hold. No weights tell an operator's size."""

    @functools.wraps(builder, updated=())
    def checked(**arguments: Any) -> Any:
        for name, part in arguments.items():
            if isinstance(part, (Grid, Geometry)):
                size = _VALUE * math.prod(part.shape)
                if isinstance(part, Geometry):  # a projector lists one view's rays; in a plane or for a matrix, all
                    lists_all = len(part.shape) == 2 or arguments.get("model") not in (None, "joseph")
                    size += _RAY * math.prod(part.shape if lists_all else part.shape[1:])
                _checks.fits_memory(f"its {name}, of shape {tuple(part.shape)},", size, "pass another operator as A=")
        return builder(**arguments)

    return checked
