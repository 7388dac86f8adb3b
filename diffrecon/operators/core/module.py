"""An operator as a torch module: its device and precision, its batch, its parts and its copies."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from diffrecon._modules import RENEWALS, shallow_copy, walk
from diffrecon._tensors import nearest_dtype
from diffrecon.operators.compiling.handles import handle_to
from diffrecon.operators.core.memory import tensors_of
from diffrecon.operators.core.transpose import probe_batch

if TYPE_CHECKING:
    from diffrecon.operators.core.linear import LinearOperator

#: What ``A.H``, ``A @ B`` and the like build. They are operators themselves, so ``algebra`` enters them here.
COMBINATIONS: dict[str, Callable[..., "LinearOperator"]] = {}


class OperatorModule(nn.Module):
    domain_shape: tuple[int, ...]
    range_shape: tuple[int, ...]
    _anchor: Tensor
    _results: dict[Any, Any]
    _handle: Tensor | None = None  # by which a compiled graph finds it

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        """The batch that the operator brings by itself, such as one attenuation map for each sample.

        By default it is found once, from an empty image on the device and in the precision of ``like``.
        """
        if "batch" not in self._results:
            self._results["batch"] = probe_batch(self, like)
        return self._results["batch"]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_results": {}, "_handle": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        renew_handle(self)

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """On the way to a device without float64, such as MPS, angles and maps become float32."""

        def convert(tensor: Tensor) -> Tensor:
            if tensor.dtype not in (torch.float64, torch.complex128):
                return function(tensor)
            target = function(tensor.new_empty(0, dtype=torch.bool)).device
            return function(tensor.to(nearest_dtype(tensor.dtype, target)))

        return super()._apply(convert, recurse)

    def _like(self, dtype: torch.dtype | None = None, device: torch.device | str | None = None) -> Tensor:
        return self._anchor.new_empty(0, dtype=dtype, device=device)

    def _data_source(self) -> "LinearOperator | None":
        """The operator inside this one whose data these are, if any."""
        inside: list[Any] = [part for part in walk(self)[1:] if isinstance(part, OperatorModule)]
        return next((part for part in inside if part.range_shape == self.range_shape), None)

    def _shallow_copy(self) -> Self:
        """A copy that shares tensors and submodules, and remembers no results."""
        other = shallow_copy(self)
        other._results = {}
        return other

    def _has_complex_entries(self) -> bool:
        parts = parts_of(self).values()
        return any(t.is_complex() for t in tensors_of(self)) or any(part._has_complex_entries() for part in parts)


def renew_handle(module: nn.Module) -> None:
    if isinstance(module, OperatorModule):
        module._handle = handle_to(module, keep_alive=False)


RENEWALS.append(renew_handle)


def parts_of(A: nn.Module) -> dict[str, Any]:
    """The operators that one holds directly, by name."""
    return {name: part for name, part in A._modules.items() if isinstance(part, OperatorModule)}
