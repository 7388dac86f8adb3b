"""Rules that end the loop early."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.solvers.core.problem import Problem, check_binned


class StoppingRule:
    """Decides after each iteration which samples are finished. Pass one to a solver as ``stop``.

    Example:
        >>> class Fitted(dr.solvers.StoppingRule):
        ...     def __call__(self, x, previous, problem):
        ...         return problem.data_sum((problem.y - problem.expected(x)) ** 2) < 0.2
        >>> dr.SIRT(100, relaxation=0.5, stop=Fitted())(torch.ones(2), dr.MatrixOperator(torch.eye(2)))
        tensor([0.7500, 0.7500])
    """

    def check(self, problem: Problem) -> None:
        """Raise ValueError if the rule does not suit the problem."""

    def __call__(self, x: Tensor, previous: Tensor, problem: Problem) -> Tensor:
        """Whether each sample is finished, from its newest image ``x`` and the ``previous`` one."""
        raise NotImplementedError(f"{type(self).__name__} must define __call__(x, previous, problem)")


class Tolerance(StoppingRule):
    """Stop once an iteration changes the image by at most ``tolerance`` of its norm.

    Args:
        tolerance: A fraction of the image's norm, such as 1e-4.

    Example:
        >>> solver = dr.MLEM(100, stop=dr.solvers.Tolerance(1e-6))
        >>> len(list(solver.iterate(torch.tensor([1.0, 2.0]), dr.MatrixOperator(torch.eye(2)))))
        2
    """

    def __init__(self, tolerance: float) -> None:
        self.tolerance = _checks.positive("the tolerance in stop", tolerance)

    def __call__(self, x: Tensor, previous: Tensor, problem: Problem) -> Tensor:
        return problem.image_norm(x - previous) <= self.tolerance * problem.image_norm(x)


class VeklerovLlacer(StoppingRule):
    """Stop once the counts could be a Poisson sample of the image's projections.

    Veklerov and Llacer, IEEE Trans. Med. Imaging 6, 313 (1987). If they are, each count's place in its own distribution
    is uniform, which a chi-square test over ``classes`` checks. The iterates may step over the feasible images, or miss
    them when the model is inexact. So the rule also stops once they fit the counts more closely than chance would.

    Args:
        significance: The test's level.
        classes: Bins of the histogram.
        seed: For the uniform numbers that spread each whole count over its interval.

    Example:
        >>> solver = dr.MLEM(200, stop=dr.solvers.VeklerovLlacer())
    """

    def __init__(self, significance: float = 0.05, classes: int = 20, seed: int = 0) -> None:
        self.significance = _checks.number("significance", significance, 0, 1)
        self.classes, self.seed = _checks.integer("classes", classes, 4), _checks.integer("seed", seed, 0)

    def check(self, problem: Problem) -> None:
        check_binned("VeklerovLlacer", problem)
        y = problem.y.detach()
        if y.is_complex() or (_checks.checkable(y) and ((y - y.round()).abs().max() > 1e-3 or y.min() < 0)):
            raise ValueError("VeklerovLlacer needs y to be whole counts, got other values; use a number as stop")

    def __call__(self, x: Tensor, previous: Tensor, problem: Problem) -> Tensor:
        mean, y = torch.broadcast_tensors(problem.expected(x), problem.y)
        draw = torch.rand(problem.A.range_shape, generator=torch.Generator().manual_seed(self.seed), device="cpu")
        used, mean = (mean > 0).flatten(-problem.data_ndim).to(y), mean.clamp_min(1e-20)
        below = torch.special.gammaincc(y.clamp_min(1), mean) * (y > 0)
        place = torch.lerp(below, torch.special.gammaincc(y + 1, mean), draw.to(y)).flatten(-problem.data_ndim)
        index = (place * self.classes).long().clamp(0, self.classes - 1)
        seen = problem._processes.total(used.new_zeros(*used.shape[:-1], self.classes).scatter_add(-1, index, used))
        even = seen.mean(-1, keepdim=True).clamp_min(1e-9)
        statistic = ((seen - even) ** 2 / even).sum(-1)
        chance = torch.special.gammaincc(torch.full_like(statistic, (self.classes - 1) / 2), statistic / 2)
        overfitted = problem._processes.total((used * ((place - 0.5) ** 2 - 1 / 12)).sum(-1)) < 0
        return (chance > self.significance) | overfitted
