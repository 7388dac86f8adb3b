"""Gradients across processes that each hold some of the data.

Every process holds the whole image and computes the same loss. A sum over processes passes gradients through, and a
value that enters one process's data has its gradients summed, so each process ends with the whole gradient.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon._modules import walk
from diffrecon.operators.core.hooks import overrides


class _Across(torch.autograd.Function):
    """The sum over processes if ``summing``, and else its transpose, the copy to each."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, add: Callable[[Tensor], Tensor], summing: bool) -> Tensor:
        ctx.reverse = add, not summing
        x = x.resolve_conj().clone(memory_format=torch.contiguous_format)
        return add(x) if summing else x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Across.apply(gradient, *ctx.reverse), None, None


class Processes:
    """Those that share an operator's data. Usually there is one, and nothing is done."""

    def __init__(self, A: nn.Module) -> None:
        holders = [part for part in walk(A) if overrides(type(part), Shardable, "sum_over_processes")]
        self.holder: Any = holders[0] if holders else None
        self.several = self.holder is not None

    def total(self, values: Tensor) -> Tensor:
        """The sum of each process's values."""
        return _Across.apply(values, self.holder.sum_over_processes, True) if self.several else values

    def share(self, values: Any) -> Any:
        """A value that all processes have, for use on this one's data."""
        if self.several and isinstance(values, Tensor) and values.requires_grad:
            return _Across.apply(values, self.holder.sum_over_processes, False)
        return values


class Shardable(nn.Module):
    def sum_over_processes(self, values: Tensor) -> Tensor:
        """Override it with an all-reduce if each process holds only some of the data, as in ``dr.Sharded``.

        Solvers pass every sum over the data through it, and see to the gradients. ``values`` may be changed in place.
        """
        inner = next((found for found in map(Processes, self.children()) if found.several), None)
        return values if inner is None else inner.total(values)
