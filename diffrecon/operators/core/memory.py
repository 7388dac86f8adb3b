"""Results that an operator keeps from call to call."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon import _checks, _torch
from diffrecon._modules import walk
from diffrecon._tensors import last, root
from diffrecon.operators.compiling.outside import can_leave_graph, constant, outside, task


def tensors_of(A: nn.Module) -> list[Tensor]:
    held = (tensor for part in walk(A) for tensor in (*part._parameters.values(), *part._buffers.values()))
    return [tensor for tensor in held if tensor is not None]


def learns(A: nn.Module) -> bool:
    """Whether a gradient or a function transform follows any of the operator's tensors."""
    return any(t.requires_grad or _is_transformed(t) for t in tensors_of(A))


def _is_transformed(tensor: Tensor) -> bool:
    return not torch.compiler.is_compiling() and _torch.is_wrapped(tensor)


def remembered(A: Any, name: Any, like: Tensor, compute: Callable[[], Any]) -> Any:
    """``compute()``, kept on the operator for as long as it cannot have changed and needs no gradient.

    There is one result for each name, and for each precision and device of ``like``.
    """
    if not _checks.is_concrete(like) or learns(A):
        return compute()
    tensors = tensors_of(A)
    stamp = [(id(t), 0 if t.is_inference() else t._version) for t in tensors]
    key = (name, like.dtype, like.device)
    if (entry := A._results.get(key)) is None or entry[0] != stamp:
        with torch.inference_mode(False), torch.autocast(like.device.type, enabled=False):
            entry = A._results[key] = (stamp, compute(), tensors)  # holding the tensors keeps their ids unique
    return entry[1]


@task
def sensitivity_of(A: Any, like: Tensor) -> Tensor:
    """The operator's own copy, which must not be changed."""
    if can_leave_graph(A):
        dtype = torch.promote_types(like.dtype, torch.complex64) if A._has_complex_entries() else like.dtype
        return outside("sensitivity_of", A, [like.new_empty(0)], (), (*A.own_batch(like), *A.domain_shape), dtype)
    return remembered(A, "sensitivity", like, lambda: A._sensitivity(like))


def _start(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.rand(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(device, dtype)


_kept_start = functools.lru_cache(1)(_start)  # each batch may bring a new operator, and an upload would stall a GPU


@constant
def _graph_start(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """The same tensor at each call, since a graph cannot hold two constants from one function."""
    return _kept_start(shape, dtype, device)


@task
def norm_of(A: Any, like: Tensor, iterations: int = 30) -> Tensor:
    """The largest singular value, by power iteration. It is the operator's own copy, too."""
    if can_leave_graph(A):
        return outside("norm_of", A, [like.new_empty(0)], (iterations,), A.own_batch(like), like.real.dtype)

    def compute() -> Tensor:
        return root(largest_eigenvalue(A.normal_map(), A.domain_shape, like, iterations))

    return remembered(A, ("norm", iterations), like, compute)


def largest_eigenvalue(
    apply: Callable[[Tensor], Tensor], shape: tuple[int, ...], like: Tensor, iterations: int
) -> Tensor:
    """Of a symmetric map on images of this shape that has no negative eigenvalue, by power iteration."""
    axes = last(len(shape))
    start = _graph_start if torch.compiler.is_compiling() else _kept_start if _checks.is_concrete(like) else _start
    x = start(shape, like.dtype, like.device)
    with torch.no_grad():
        for _ in range(iterations):
            x = apply(x)
            size = torch.linalg.vector_norm(x, dim=axes, keepdim=True)
            x = x / size.clamp_min(torch.finfo(size.dtype).tiny)
    return (x.conj() * apply(x)).real.sum(axes)
