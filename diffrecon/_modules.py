"""Copies of modules that share all that they do not change."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)

#: Each is called with every shallow copy, to give it what it must not share with its original.
RENEWALS: list[Callable[[nn.Module], None]] = []


def walk(module: nn.Module) -> list[nn.Module]:
    """``module.modules()``, which the compiler refuses for a module that was made in its graph."""
    if not torch.compiler.is_compiling():
        return list(module.modules())
    return [module, *(part for child in module._modules.values() if child is not None for part in walk(child))]


def shallow_copy(module: Module) -> Module:
    """A copy that shares tensors and submodules, but whose attributes can be set apart."""
    other = object.__new__(type(module))
    for name, value in vars(module).items():
        vars(other)[name] = value.copy() if name in _REGISTERS else value
    for renew in RENEWALS:
        renew(other)
    return other


#: Where a module keeps its tensors and submodules, and where an operator keeps results that depend on them.
_REGISTERS = ("_parameters", "_buffers", "_modules", "_non_persistent_buffers_set", "_results")


def rebuilt(module: Module, concerns: Callable[[Any], bool], change: Callable[[Any], None]) -> Module:
    """The module with ``change`` made to a copy of each part that it ``concerns``. No other thread sees the change.

    Only those parts and the ones that contain them are copied.
    """
    return _rebuilt(module, concerns, change, {})


def _rebuilt(part: Any, concerns: Callable[[Any], bool], change: Callable[[Any], None], copies: dict[int, Any]) -> Any:
    """A nested function that called itself would hold the copies until the collector runs."""
    if part is None or not any(map(concerns, walk(part))):
        return part
    if id(part) not in copies:
        other = copies[id(part)] = shallow_copy(part)
        children = part._modules.items()
        other._modules.update({name: _rebuilt(child, concerns, change, copies) for name, child in children})
        if concerns(part):
            change(other)
    return copies[id(part)]


def with_tensors(module: Module, replacements: dict[int, Tensor]) -> Module:
    """The module with other tensors in place of those with these ids."""

    def holds_one(part: nn.Module) -> bool:
        return any(id(tensor) in replacements for tensor in (*part._parameters.values(), *part._buffers.values()))

    def swap(part: Any) -> None:
        for register in (part._parameters, part._buffers):
            register.update({name: replacements.get(id(tensor), tensor) for name, tensor in register.items()})

    return rebuilt(module, holds_one, swap)


def frozen_on_cpu(module: Module) -> Module:
    """A copy with the module's present values, which neither training it nor moving it will touch."""

    def freeze(part: Any) -> None:
        for name, parameter in part._parameters.items():
            if parameter is not None:
                part._parameters[name] = nn.Parameter(parameter.detach().to("cpu", copy=True), requires_grad=False)
        for name, buffer in part._buffers.items():
            if buffer is not None:
                part._buffers[name] = buffer.detach().cpu()

    return rebuilt(module, lambda part: True, freeze)


def hold(module: nn.Module, name: str, tensor: Tensor | None) -> None:
    """Keep a tensor on a module: as a parameter if it is one, else as a buffer outside the ``state_dict``."""
    for register in (module._parameters, module._buffers):
        register.pop(name, None)
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    else:
        module.register_buffer(name, tensor, persistent=False)
    for empty in [key for key, buffer in module._buffers.items() if buffer is None]:
        module._buffers[empty] = module._buffers.pop(empty)  # torch.export miscounts unless these come last
