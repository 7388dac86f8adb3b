"""The updates of one pass over ordered subsets, which are merged for each sample that has too few counts for them.

Of ``M`` subsets merged into ``m``, update ``k`` takes subset ``k mod m``. So a pass keeps its ``M`` updates.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.core.samples import Samples, joined
from diffrecon.solvers.em.few_counts import merged_counts


class Update:
    """The data that one update takes: for each group of samples, one of ``count`` subsets."""

    def __init__(self, parts: Sequence[Problem], count: int | Tensor = 1, groups: Sequence[Samples] = ()) -> None:
        self.parts, self.count, self.groups = parts, count, groups

    def each(self, compute: Callable[..., Tensor], *images: Tensor) -> Tensor:
        """The images ``compute(part, *images)``, with each sample's own part of the data."""
        if not self.groups:
            return compute(self.parts[0], *images)
        pairs = zip(self.parts, self.groups)
        return joined(self.groups, [compute(part, *map(group.take, images)) for part, group in pairs])

    def ratios(self, x: Tensor) -> Tensor:
        """``A.H(y / (A x + background))``."""
        return self.each(lambda part, x: part.backprojected_ratio(part.expected(x)), x)

    @property
    def sensitivity(self) -> Tensor:
        return self.each(lambda part: part.sensitivity)


def updates(problem: Problem, subsets: int, x: Tensor, judged: Problem | None = None) -> list[Update]:
    """Those of one pass from the images ``x``. The counts are judged by the problem itself, or by one of its data."""
    counts = merged_counts(judged or problem, subsets)
    if isinstance(counts, int):
        parts = problem.subsets(counts)
        return [Update([parts[k % counts]], counts) for k in range(subsets)]
    batch = torch.broadcast_shapes(x.shape[: -problem.ndim], problem.batch_shape)
    return problem.once(("updates", subsets, batch), lambda: _uneven(problem, subsets, counts.expand(batch)))


def _uneven(problem: Problem, subsets: int, counts: Tensor) -> list[Update]:
    kinds = counts.unique().tolist()
    groups = [Samples(problem, counts == count) for count in kinds]
    parts = [group.problem.subsets(count) for group, count in zip(groups, kinds)]
    count = problem.per_image(counts.to(problem.y))
    return [Update([own[k % len(own)] for own in parts], count, groups) for k in range(subsets)]
