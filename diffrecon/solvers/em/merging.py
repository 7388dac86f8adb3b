"""The updates of one pass over ordered subsets, which are merged for each sample that has too few counts for them.

Of ``M`` subsets merged into ``m``, update ``k`` takes subset ``k mod m``. So a pass keeps its ``M`` updates.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import significant
from diffrecon.operators import LinearOperator, can_leave_graph, outside, task
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.core.samples import Samples, joined
from diffrecon.solvers.em.few_counts import merged_counts


class Update:
    """Update ``k`` of a pass. ``counts`` is how many subsets are left: one number, or one for each sample."""

    def __init__(self, problem: Problem, counts: int | Tensor, k: int, memory: dict[Any, Tensor] | None = None) -> None:
        self.problem, self.counts, self.k = problem, counts, k
        self._memory = {} if memory is None else memory
        self.count = counts if isinstance(counts, int) else problem.per_image(counts.to(problem.y))

    def ratios(self, x: Tensor) -> Tensor:
        """``A.H(y / (A x + background))`` on each sample's subset."""
        return self._gathered("ratios", x)

    @property
    def sensitivity(self) -> Tensor:
        return self.once("sensitivity", lambda: self._gathered("sensitivity"))

    @property
    def seen(self) -> Tensor:
        return self.once("seen", lambda: significant(self.sensitivity, self.problem.ndim))

    def once(self, key: Any, compute: Callable[[], Tensor]) -> Tensor:
        """As a ``Problem`` does: for every pass."""
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def _gathered(self, term: str, *images: Tensor) -> Tensor:
        problem, counts = self.problem, self.counts
        if isinstance(counts, int):
            part = problem._subset(counts, self.k % counts)
            return part.backprojected_ratio(part.expected(*images)) if term == "ratios" else part.sensitivity
        batch = torch.broadcast_shapes(problem.batch_shape, *(x.shape[: -problem.ndim] for x in images))
        if torch.compiler.is_compiling():
            background = problem.y.new_zeros(()) if problem.background is None else problem.background
            tensors, shape = [problem.y, background, counts, *images], (*batch, *problem.A.domain_shape)
            return outside("_merged_term", problem.A, tensors, (term, self.k), shape, problem.y.dtype)
        groups = problem.once(("groups", id(counts), batch), lambda: _groups(problem, counts.expand(batch)))
        each = (Update(g.problem, count, self.k)._gathered(term, *map(g.take, images)) for count, g in groups.items())
        return joined(list(groups.values()), list(each))


def _groups(problem: Problem, counts: Tensor) -> dict[int, Samples]:
    return {int(count): Samples(problem, counts == count) for count in counts.unique()}


def updates(problem: Problem, subsets: int, judged: Problem | None = None) -> list[Update]:
    """Those of one pass. The counts are judged by the problem itself, or by another with its data."""
    counts = problem.once(("merged", subsets), lambda: _counts(judged or problem, subsets, problem.A))
    distinct = counts if isinstance(counts, int) else subsets
    memories: list[Any] = problem.once(("updates", subsets), lambda: [{} for _ in range(distinct)])
    return [Update(problem, counts, k, memories[k % distinct]) for k in range(subsets)]


def _counts(problem: Problem, subsets: int, A: LinearOperator) -> int | Tensor:
    """A compiled graph cannot branch on the data, so its opaque steps do. A device would have to wait for each."""
    y = problem.y.detach()
    if subsets > 1 and y.device.type == "cpu" and can_leave_graph(A) and can_leave_graph(problem.A):
        return outside("_merged_counts", problem.A, [y], (subsets,), problem.batch_shape, y.dtype).detach()
    return merged_counts(problem, subsets)


@task
def _merged_counts(A: LinearOperator, y: Tensor, subsets: int) -> Tensor:
    return torch.as_tensor(merged_counts(Problem(y, A), subsets)).to(y)


@task
def _merged_term(A: LinearOperator, y: Tensor, background: Tensor, counts: Tensor, *others: Any) -> Tensor:
    *images, term, k = others
    same = counts.min() == counts.max()
    return Update(Problem(y, A, background), int(counts.max()) if same else counts, k)._gathered(term, *images)
