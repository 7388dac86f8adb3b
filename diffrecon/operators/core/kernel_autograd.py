"""Autograd for kernels, once: the derivative of ``A`` is ``A`` and its backward is ``A.H``.

Nothing is saved for backward, and every order of derivative follows. Two entry points are needed, because
``torch.compile`` cannot trace an ``autograd.Function`` that defines ``jvp``, and a custom operator has no forward mode.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from diffrecon import _checks, _torch
from diffrecon._kernels import backends
from diffrecon._tensors import exact
from diffrecon.operators.compiling.handles import handle_to, look_up
from diffrecon.operators.compiling.outside import eagerly, is_transforming


class Kernel(Protocol):
    """A real linear map between contiguous ``(batch, size)`` tensors.

    Both methods take the map's parameters after the input, if it has any. The kernel then also has
    ``products(x, y, parameters, deeper)``: terms whose gradients sum to that of ``<forward(x), y>``, and so do their
    higher derivatives if ``deeper``.
    """

    @property
    def forward(self) -> Callable[..., Tensor]: ...

    @property
    def adjoint(self) -> Callable[..., Tensor]: ...


Factory = Callable[[str, torch.dtype, torch.device], Kernel]


class _Plans:
    """Builds a kernel for each precision and device on first use."""

    def __init__(self, factory: Factory, backend: str, sizes: tuple[int, int]) -> None:
        self.factory, self.backend, self.sizes = factory, _checks.choice("backend", backend, backends.BACKENDS), sizes
        self.kernels: dict[tuple[torch.dtype, torch.device], Kernel] = {}

    def kernel(self, dtype: torch.dtype, device: torch.device) -> Kernel:
        if (dtype, device) not in self.kernels:
            with torch.inference_mode(False), torch.no_grad():
                self.kernels[dtype, device] = self.factory(backends.choose(self.backend, device), dtype, device)
        return self.kernels[dtype, device]

    @eagerly
    def run(self, x: Tensor, transposed: bool, parameters: Sequence[Tensor] = ()) -> Tensor:
        size = self.sizes[not transposed]
        if x.numel() == 0 or size == 0 or _torch.is_fake(x):
            return x.new_zeros(len(x), size)
        with exact(x):
            kernel, x = self.kernel(x.dtype, x.device), x.detach().resolve_neg().contiguous()
            return (kernel.adjoint if transposed else kernel.forward)(x, *(p.detach() for p in parameters)).detach()

    @eagerly
    def gradients(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], wanted: Sequence[bool]) -> list[Any]:
        """Those of ``<forward(x), y>``, for the wanted parameters."""
        kernel: Any = self.kernel(x.dtype, x.device)
        deeper, totals = torch.is_grad_enabled(), [torch.zeros_like(p) for p, want in zip(parameters, wanted) if want]
        with torch.enable_grad(), exact(x):
            # Views keep autograd from following one parameter into another that was computed from it.
            parameters = [p.view_as(p) if deeper else p.detach().requires_grad_(w) for p, w in zip(parameters, wanted)]
            inputs = [p for p, want in zip(parameters, wanted) if want]
            for term in kernel.products(*((x, y) if deeper else (x.detach(), y.detach())), parameters, deeper):
                parts = torch.autograd.grad(term, inputs, create_graph=deeper, materialize_grads=True)
                totals = [total + part for total, part in zip(totals, parts)]
        return [totals.pop(0) if want else None for want in wanted]


class _Eager(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, plans: _Plans, transposed: bool, *parameters: Tensor) -> Tensor:
        return plans.run(x, transposed, parameters)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.plans, ctx.transposed, *parameters = inputs
        ctx.save_for_backward(x if any(ctx.needs_input_grad[3:]) else None, *parameters)
        ctx.save_for_forward(*parameters)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        (x, *parameters), (to_x, _, _, *wanted) = ctx.saved_tensors, ctx.needs_input_grad
        others = [None] * len(parameters)
        if x is not None:
            others = ctx.plans.gradients(*((gradient, x) if ctx.transposed else (x, gradient)), parameters, wanted)
        return _Eager.apply(gradient, ctx.plans, not ctx.transposed, *parameters) if to_x else None, None, None, *others

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Eager.apply(tangent, ctx.plans, ctx.transposed, *ctx.saved_tensors)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], x: Tensor, *others: Any) -> tuple[Tensor, int]:
        x = x.movedim(dims[0], 0)
        return _Eager.apply(x.flatten(0, 1), *others).unflatten(0, x.shape[:2]), 0


# Torch inspects this at every call, which would take as long as a small projection.
_Eager.forward.__signature__ = inspect.signature(_Eager.forward)  # type: ignore[attr-defined]


@torch.library.custom_op("diffrecon::linear", mutates_args=())
def _traced(
    x: Tensor, handle: Tensor, transposed: bool, size: int, other_size: int, parameters: list[Tensor]
) -> Tensor:
    return look_up(handle).run(x, transposed, parameters).contiguous()


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[1], *inputs[5])
    ctx.reverse = (not inputs[2], inputs[4], inputs[3])


def _reverse(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    handle, *parameters = ctx.saved_tensors
    return _traced(gradient, handle, *ctx.reverse, parameters), None, None, None, None, [None] * len(parameters)


_traced.register_fake(lambda x, handle, transposed, size, *_: x.new_empty(x.shape[0], size))
_traced.register_autograd(_reverse, setup_context=_remember)


def _is_wrapped(x: Tensor) -> bool:
    return _torch.transforms_active() or torch.autograd.forward_ad.unpack_dual(x).tangent is not None


def is_transformed(parameter: Tensor) -> bool:
    """Whether something other than eager reverse mode follows a parameter, which only plain torch allows."""
    if torch.compiler.is_compiling():
        return parameter.requires_grad
    return parameter.numel() > 0 and _is_wrapped(parameter)


class CompiledMap:
    """A kernel as a differentiable function of ``(..., *domain)`` tensors. ``factory`` must survive pickling."""

    @eagerly
    def __init__(self, factory: Factory, backend: str, domain: tuple[int, ...], codomain: tuple[int, ...]) -> None:
        self.shapes, self.sizes = (domain, codomain), (math.prod(domain), math.prod(codomain))
        self.plans = _Plans(factory, backend, self.sizes)
        # A compiled graph finds the kernel by number, for as long as it or this object holds the handle.
        self.handle = handle_to(self.plans, keep_alive=True)

    def __reduce__(self) -> tuple[Any, ...]:
        return CompiledMap, (self.plans.factory, self.plans.backend, *self.shapes)

    def __call__(self, x: Tensor, transposed: bool = False, *parameters: Tensor) -> Tensor:
        if torch.compiler.is_compiling() and (self.handle is None or is_transforming()):
            return self._call_eagerly(x, transposed, *parameters)
        return self._call(x, transposed, *parameters)

    def add_to(self, total: Tensor, x: Tensor) -> None:
        """``total += self(x)`` for one contiguous sample of each, without gradients and if it can without a copy."""
        kernel: Any = self.plans.kernel(x.dtype, x.device)
        if hasattr(kernel, "add_to"):
            kernel.add_to(total.view(1, -1), x.view(1, -1))
        else:
            total += self(x)

    @eagerly
    def _call_eagerly(self, x: Tensor, transposed: bool, *parameters: Tensor) -> Tensor:
        return self._call(x, transposed, *parameters)

    def _call(self, x: Tensor, transposed: bool, *parameters: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*self._call(torch.stack([x.real, x.imag]), transposed, *parameters))
        given, made = (1, 0) if transposed else (0, 1)
        batch = x.shape[: x.ndim - len(self.shapes[given])]
        flat = x.reshape(batch.numel(), self.sizes[given])
        if any(is_transformed(p) for p in parameters):
            kernel = self.plans.factory("torch", x.dtype, x.device)
            result = (kernel.adjoint if transposed else kernel.forward)(flat, *parameters)
        elif torch.compiler.is_compiling() and self.handle is not None:
            result = _traced(flat, self.handle, transposed, self.sizes[made], self.sizes[given], list(parameters))
        elif not parameters and not (x.requires_grad and torch.is_grad_enabled()) and not _is_wrapped(x):
            result = self.plans.run(flat, transposed)
        else:
            result = _Eager.apply(flat, self.plans, transposed, *parameters)
        return result.reshape(*batch, *self.shapes[made])
