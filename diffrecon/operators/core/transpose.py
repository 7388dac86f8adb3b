"""What follows from an operator's ``forward`` alone: its transpose and its batch."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks, _torch
from diffrecon._modules import walk
from diffrecon.operators.compiling.outside import can_leave_graph, outside, task
from diffrecon.operators.core.memory import learns

# Between <Ax, y> and <x, Aᴴy>, relative to their bound. Rounding stays far below it, and a constant term does not.
_MISMATCH = 1e-3


@task
def autograd_transpose(A: Any, y: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(y.shape[: -len(A.range_shape)], A.own_batch(y))
    if can_leave_graph(A) and any(hasattr(part, "backend") for part in walk(A)):  # a traced vjp cannot pass a kernel
        return outside("autograd_transpose", A, [y], (), (*batch, *A.domain_shape), y.dtype)
    zero = y.real.new_zeros(*batch, *A.domain_shape)
    if "images" not in A._results:
        A._results["images"] = kind_of_images(A.forward, zero)
    kind = A._results["images"]
    if kind == "complex" or (kind == "either" and (y.is_complex() or A._has_complex_entries())):
        zero = zero.to(torch.promote_types(zero.dtype, torch.complex64))
    if not A._results.get("linear"):
        A._results["linear"] = check_linear(type(A).__name__, A.forward, zero)
    return pull_back(A.forward, zero, y, learns(A))


@torch.no_grad()
def probe_batch(A: Any, like: Tensor) -> tuple[int, ...]:
    """The batch that the data of one empty image have."""
    zero = like.new_zeros(A.domain_shape)
    if like.is_complex() and kind_of_images(A.forward, zero.real) == "real":
        zero = zero.real
    return tuple(A(zero).shape[: -len(A.range_shape)])


def pull_back(forward: Callable[[Tensor], Tensor], zero: Tensor, y: Tensor, has_parameters: bool) -> Tensor:
    """``Aᴴy``: the gradient of ``<Ax, y>``, which for a linear map is the same at every ``x``."""
    if _torch.transforms_active() or torch.compiler.is_compiling():
        result, pull = torch.func.vjp(forward, zero)[:2]
        return pull(y.to(result.dtype).expand_as(result))[0]
    keep_graph = torch.is_grad_enabled() and (has_parameters or y.requires_grad)
    with torch.inference_mode(False), torch.enable_grad():
        x = zero.clone().requires_grad_()
        result = forward(x)
        if not result.requires_grad:
            raise RuntimeError("its result does not depend on x through torch")
        y = y.clone() if y.is_inference() else y
        return torch.autograd.grad(result, x, y.to(result.dtype).expand_as(result), create_graph=keep_graph)[0]


@torch.no_grad()
def kind_of_images(forward: Callable[[Tensor], Tensor], zero: Tensor) -> str:
    """What the transpose returns: ``"real"`` images, ``"complex"`` ones, or ``"either"``, like the data."""
    if torch.compiler.is_compiling():
        return "either"
    try:
        with warnings.catch_warnings(action="ignore"):  # of casts to real numbers
            forward(zero.to(torch.promote_types(zero.dtype, torch.complex64)))
    except (RuntimeError, TypeError):
        return "real"  # such as rfft2
    try:
        return "complex" if forward(zero).is_complex() else "either"
    except (RuntimeError, TypeError):
        return "complex"


@torch.no_grad()
def check_linear(name: str, forward: Callable[[Tensor], Tensor], zero: Tensor) -> bool:
    """Raise unless autograd gives the transpose. Returns whether the values could be looked at."""
    if not _checks.is_concrete(zero):
        return False
    x = torch.randn(zero.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(zero)
    y = forward(x)
    try:
        back = pull_back(forward, zero, y, has_parameters=False)
    except RuntimeError as error:
        raise NotImplementedError(
            f"{name} must define adjoint(y), since autograd cannot follow its forward: {error}"
        ) from error
    left, right = (y.conj() * y).real.sum(), (x.conj() * back).real.sum()
    if not (left - right).abs() <= _MISMATCH * left:
        raise ValueError(
            f"{name}.forward must be linear for autograd to give its transpose, got <Ax, Ax> = {left:.6g} and "
            f"<x, A.H Ax> = {right:.6g}; pass a constant term as the solver's background, or define adjoint(y)"
        )
    return True
