"""An operator whose views are spread over processes."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from diffrecon._modules import shallow_copy, with_tensors
from diffrecon._tensors import Array, as_tensor, take_views
from diffrecon.operators.combined.algebra import Derived
from diffrecon.operators.core.linear import LinearOperator, is_unsigned
from diffrecon.operators.core.memory import learns, sensitivity_of, tensors_of
from diffrecon.operators.core.processes import Processes
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.core.views import Views


class _Part(torch.nn.Module):
    """Some views of an operator. One that learns is kept whole, so that they follow its parameters."""

    def __init__(self, A: LinearOperator, views: Tensor) -> None:
        super().__init__()
        self.A = A if learns(A) else A.subset(views)
        self.views = views if self.A is A else None

    def forward(self, action: Callable[[LinearOperator], Tensor]) -> Tensor:
        return action(self.A if self.views is None else self.A.subset(self.views))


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

    _keeps_subsets = True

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
        self._group, self._fewest, self._is_unsigned = group, count // size, is_unsigned(A)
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
        x = Processes(self).share(x)
        return self._locally(lambda A: A.forward(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return Processes(self).total(self._locally(lambda A: A.adjoint(y)))

    def sum_over_processes(self, values: Tensor) -> Tensor:
        """Add up ``values`` over the group, in place. It raises ConnectionError if another process is lost."""
        try:
            dist.all_reduce(values, group=self._group)
        except RuntimeError as error:
            rank = dist.get_rank(self._group)
            raise ConnectionError(f"process {rank} lost another one, and stops: {error}") from error
        return values

    def divide_views(self, count: int) -> list[slice]:
        """Subset k holds those of the whole scan's views k, k + count, ... that lie in this block."""
        if count > self._fewest:
            raise ValueError(f"subsets must be at most the number of views in a process, {self._fewest}, got {count}")
        return [slice((k - self.views.start) % count, None, count) for k in range(count)]

    def _locally(self, action: Callable[[LinearOperator], Tensor]) -> Tensor:
        """Act on this block, such that the gradients of the operator's tensors are summed over the processes."""
        shared = {id(t): Processes(self).share(t) for t in tensors_of(self) if t.requires_grad}
        return with_tensors(self.part, shared)(action)

    def _sensitivity(self, like: Tensor) -> Tensor:
        return Processes(self).total(self._locally(lambda A: sensitivity_of(A, like)))

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return self.part.A.own_batch(like)

    def _subset(self, views: Views) -> LinearOperator:
        other, own = self._shallow_copy(), self.part.views
        chosen = (torch.arange(self.range_shape[0], device="cpu") if own is None else own)[views]
        other.part, other.range_shape = _Part(self.part.A, chosen), (len(chosen), *self.range_shape[1:])
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> "Sharded":
        memo[id(self._group)] = self._group  # a process group cannot be copied
        other = memo[id(self)] = object.__new__(Sharded)
        vars(other).update(copy.deepcopy(self.__getstate__(), memo))
        return other
