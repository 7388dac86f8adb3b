"""Results that an operator keeps from call to call."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._tensors import last, root


def tensors_of(A: nn.Module) -> list[Tensor]:
    return list(itertools.chain(A.parameters(), A.buffers()))


def learns(A: nn.Module) -> bool:
    """Whether a gradient or a function transform follows any of the operator's tensors."""
    return any(t.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(t) for t in tensors_of(A))


def remembered(A: Any, name: Any, like: Tensor, compute: Callable[[], Any]) -> Any:
    """``compute()``, kept on the operator for as long as it cannot have changed and needs no gradient.

    There is one result for each name, and for each precision and device of ``like``.
    """
    if not _checks.readable(like) or torch._C._are_functorch_transforms_active() or learns(A):
        return compute()
    tensors = tensors_of(A)
    stamp = [(id(t), 0 if t.is_inference() else t._version) for t in tensors]
    key = (name, like.dtype, like.device)
    if (entry := A._results.get(key)) is None or entry[0] != stamp:
        with torch.inference_mode(False), torch.autocast(like.device.type, enabled=False):
            entry = A._results[key] = (stamp, compute(), tensors)  # holding the tensors keeps their ids unique
    return entry[1]


def sensitivity_of(A: Any, like: Tensor) -> Tensor:
    """The operator's own copy, which must not be changed."""
    return remembered(A, "sensitivity", like, lambda: A._sensitivity(like))


def norm_of(A: Any, like: Tensor, iterations: int = 30) -> Tensor:
    """The largest singular value, by power iteration. It is the operator's own copy, too."""
    axes = last(len(A.domain_shape))

    def compute() -> Tensor:
        x = torch.rand(A.domain_shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
        with torch.no_grad():
            for _ in range(iterations):
                x = A.H(A(x))
                size = torch.linalg.vector_norm(x, dim=axes, keepdim=True)
                x = x / size.clamp_min(torch.finfo(size.dtype).tiny)
        return root((x.conj() * A.H(A(x))).real.sum(axes))

    return remembered(A, ("norm", iterations), like, compute)
