"""Autograd for kernels, once: the derivative of ``A`` is ``A`` and its backward is ``A.H``.

Nothing is saved for backward, and every order of derivative follows. Two entry points are needed, because
``torch.compile`` cannot trace an ``autograd.Function`` that defines ``jvp``, and a custom operator has no forward mode.
"""

import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from diffrecon import _checks

BACKENDS = ("auto", "numba", "torch")


class Kernel(Protocol):
    """A real linear map between contiguous ``(batch, size)`` tensors."""

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


Factory = Callable[[str, torch.dtype, torch.device], Kernel]


def choose_backend(backend: str, device: torch.device) -> str:
    if backend == "auto":
        return "numba" if device.type == "cpu" else "torch"
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs tensors on the CPU, got {device}; use backend='auto'")
    return backend


class _Plans:
    """Builds a kernel for each precision and device on first use."""

    def __init__(self, factory: Factory, backend: str, sizes: tuple[int, int]) -> None:
        self.factory, self.backend, self.sizes = factory, _checks.choice("backend", backend, BACKENDS), sizes
        self.kernels: dict[tuple[torch.dtype, torch.device], Kernel] = {}

    def kernel(self, dtype: torch.dtype, device: torch.device) -> Kernel:
        if (dtype, device) not in self.kernels:
            with torch.inference_mode(False), torch.no_grad():
                self.kernels[dtype, device] = self.factory(choose_backend(self.backend, device), dtype, device)
        return self.kernels[dtype, device]

    def run(self, x: Tensor, transposed: bool) -> Tensor:
        size = self.sizes[not transposed]
        if x.numel() == 0 or size == 0 or is_fake(x):
            return x.new_zeros(len(x), size)
        with torch.autocast("cpu" if x.is_meta else x.device.type, enabled=False):
            kernel, x = self.kernel(x.dtype, x.device), x.detach().resolve_neg().contiguous()
            return (kernel.adjoint(x) if transposed else kernel.forward(x)).detach()


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, plans: _Plans, transposed: bool) -> Tensor:
        return plans.run(x, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.plans, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Eager.apply(gradient, ctx.plans, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Eager.apply(tangent, ctx.plans, ctx.transposed)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], x: Tensor, plans: _Plans, transposed: bool) -> tuple[Tensor, int]:
        x = x.movedim(dims[0], 0)
        return _Eager.apply(x.flatten(0, 1), plans, transposed).unflatten(0, x.shape[:2]), 0


_registry: dict[int, _Plans] = {}
_numbers = itertools.count()


@torch.library.custom_op("diffrecon::linear", mutates_args=())
def _traced(x: Tensor, handle: Tensor, transposed: bool, size: int, other_size: int) -> Tensor:
    return _registry[int(handle)].run(x, transposed).contiguous()


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1])
    ctx.reverse = (not inputs[2], inputs[4], inputs[3])


_traced.register_fake(lambda x, handle, transposed, size, other_size: x.new_empty(x.shape[0], size))
_traced.register_autograd(
    lambda ctx, gradient: (_traced(gradient, *ctx.saved_tensors, *ctx.reverse), None, None, None, None),
    setup_context=_remember,
)


class CompiledMap:
    """A kernel as a differentiable function of ``(..., *domain)`` tensors. ``factory`` must survive pickling."""

    def __init__(self, factory: Factory, backend: str, domain: tuple[int, ...], codomain: tuple[int, ...]) -> None:
        self.shapes, self.sizes = (domain, codomain), (math.prod(domain), math.prod(codomain))
        self.plans = _Plans(factory, backend, self.sizes)
        # A compiled graph finds the kernel by number, for as long as it or this object holds the handle.
        number = next(_numbers)
        with torch.inference_mode(False):
            self.handle = torch.full((), number, device="cpu")
        if _checks.readable(self.handle) and not torch._C._are_functorch_transforms_active():
            _registry[number] = self.plans
            weakref.finalize(self.handle.untyped_storage(), _registry.pop, number)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledMap, (self.plans.factory, self.plans.backend, *self.shapes)

    def __call__(self, x: Tensor, transposed: bool = False) -> Tensor:
        if x.is_complex():
            return torch.complex(*self(torch.stack([x.real, x.imag]), transposed))
        given, made = (1, 0) if transposed else (0, 1)
        batch = x.shape[: x.ndim - len(self.shapes[given])]
        flat = x.reshape(batch.numel(), self.sizes[given])
        if torch.compiler.is_compiling():
            result = _traced(flat, self.handle, transposed, self.sizes[made], self.sizes[given])
        else:
            result = _Eager.apply(flat, self.plans, transposed)
        return result.reshape(*batch, *self.shapes[made])
