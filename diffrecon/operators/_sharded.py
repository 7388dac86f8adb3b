"""An operator whose views are spread over processes.

Every process holds the whole image and computes the same loss. A sum over processes passes gradients through, and an
image that enters one process's views has its gradients summed, so each process ends with the whole gradient.
"""

import copy
from collections.abc import Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from diffrecon._modules import shallow_copy, with_tensors
from diffrecon._tensors import Array, as_tensor, take_views
from diffrecon.operators._algebra import Derived
from diffrecon.operators._linear import LinearOperator, Shapes, Views


class _Across(torch.autograd.Function):
    """The sum over processes if ``summing``, and else its transpose, the copy to each."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, group: Any, summing: bool) -> Tensor:
        ctx.reverse = group, not summing
        x = x.resolve_conj().clone(memory_format=torch.contiguous_format)
        if summing:
            try:
                dist.all_reduce(x, group=group)
            except RuntimeError as error:
                raise ConnectionError(f"process {dist.get_rank(group)} lost another one, and stops: {error}") from error
        return x

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Across.apply(gradient, *ctx.reverse), None, None


class _Part(torch.nn.Module):
    """Some views of an operator. One that learns is kept whole, so that they follow its parameters."""

    def __init__(self, A: LinearOperator, views: Tensor) -> None:
        super().__init__()
        self.A = A if A._learns() else A.subset(views)
        self.views = views if self.A is A else None

    def forward(self, method: str, x: Tensor) -> Tensor:
        return getattr(self.A if self.views is None else self.A.subset(self.views), method)(x)


class Sharded(Derived):
    """This process's block of another operator's views. Its transpose sums over all processes.

    Give the simultaneous and ordered-subset solvers this operator and ``A.local(y)``. Every process gets the whole
    image, and the whole gradient for the solver's and the operator's parameters. All must make the same calls.

    Args:
        A: The whole operator. Its kernels are built only for this block.
        group: A ``torch.distributed`` process group. By default, all processes.

    Attributes:
        views: The slice of the whole scan's views that this process holds.

    Example:
        >>> torch.distributed.init_process_group()  # doctest: +SKIP
        >>> A = dr.Sharded(scan.projector())  # doctest: +SKIP
        >>> x = dr.OSEM(8, subsets=4)(A.local(scan.data), A)  # doctest: +SKIP
    """

    def __init__(self, A: LinearOperator, group: Any = None) -> None:
        if not dist.is_initialized():
            raise ValueError(
                "Sharded needs a process group; start with torchrun and call torch.distributed.init_process_group()"
            )
        rank, size, count = dist.get_rank(group), dist.get_world_size(group), A.range_shape[0]
        if count < size:
            raise ValueError(f"each of {size} processes needs a view, got {count} views; start fewer")
        self.views = slice(count * rank // size, count * (rank + 1) // size)
        super().__init__(A, A.domain_shape, (self.views.stop - self.views.start, *A.range_shape[1:]))
        self._group, self._fewest = group, count // size
        self.part = _Part(A, torch.arange(count, device="cpu")[self.views])

    def local(self, y: Array) -> Tensor:
        """A copy of this process's views of the whole scan's data."""
        return take_views(as_tensor("y", y), self.views, len(self.range_shape)).clone()

    def replaceable(self) -> Shapes:
        return self.part.A.replaceable()

    def _change(self, changes: Mapping[str, Any]) -> None:
        self.part = shallow_copy(self.part)
        self.part.A = self.part.A.replace(**changes)

    def forward(self, x: Tensor) -> Tensor:
        return self._call("forward", self._share(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._total(self._call("adjoint", y))

    def _call(self, method: str, x: Tensor) -> Tensor:
        return with_tensors(self.part, {id(t): self._share(t) for t in self._tensors() if t.requires_grad})(method, x)

    def _total(self, values: Tensor) -> Tensor:
        return _Across.apply(values, self._group, True)

    def _share(self, values: Tensor) -> Tensor:
        return _Across.apply(values, self._group, False) if values.requires_grad else values

    def _sensitivity(self, like: Tensor) -> Tensor:
        return self._total(self._call("_shared_sensitivity", like))

    def _batch_shape(self, like: Tensor) -> tuple[int, ...]:
        return self.part.A._batch_shape(like)

    def _subset(self, views: Views) -> LinearOperator:
        def build() -> LinearOperator:
            other, own = self._shallow_copy(), self.part.views
            chosen = (torch.arange(self.range_shape[0], device="cpu") if own is None else own)[views]
            other.part, other.range_shape = _Part(self.part.A, chosen), (len(chosen), *self.range_shape[1:])
            return other

        return self._kept_subset(views, build)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sharded":
        memo[id(self._group)] = self._group  # a process group cannot be copied
        other = memo[id(self)] = object.__new__(Sharded)
        vars(other).update(copy.deepcopy(self.__getstate__(), memo))
        return other
