"""Convergent MAP methods with ordered subsets."""

from typing import Any, Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._settings import Real, Setting
from diffrecon._tensors import safe_divide, take_views
from diffrecon.priors import Prior
from diffrecon.solvers.algebraic.base import view_order
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import mean_activity, seen_pixels
from diffrecon.solvers.em.merging import updates
from diffrecon.solvers.em.penalized import PenalizedSolver

_OFFSET = 1e-3  # of the mean activity: lets a pixel that came near zero grow again
_SHRINK = 0.1  # a step leaves each pixel at least this fraction of its value


def _update(
    x: Tensor, gain: Tensor, loss: Tensor, count: Any, penalty: Tensor, curvature: Tensor, *shared: Any
) -> Tensor:
    sensitivity, seen, offset, length = shared
    scaling = safe_divide((x + offset) * seen, sensitivity + curvature * (x + offset))
    return torch.maximum(x + length * scaling * (count * (gain - loss) - penalty), _SHRINK * x)


class _Ascent(PenalizedSolver):
    """Projected gradient ascent, preconditioned by ``1 / (Aᵀ1 / x + the prior's curvature)``."""

    def __init__(
        self,
        prior: Prior,
        iterations: int,
        subsets: int = 1,
        relaxation: Real = 1.0,
        decay: Real = 0.1,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(prior, iterations, subsets, **options)
        self.relaxation, self.decay = Setting("relaxation", relaxation), Setting("decay", decay, closed=True)

    def _ascend(self, x: Tensor, slope: tuple[Any, ...], problem: Problem, length: float | Tensor) -> Tensor:
        """One step. The likelihood's gradient is about ``count * (gain - loss)``; ``slope`` holds the three."""
        offset = problem.once("offset", lambda: _OFFSET * problem.per_image(mean_activity(problem)))
        prior = self.prior.gradient_and_curvature(x, problem.iteration, problem.ndim)
        shared = problem.sensitivity, seen_pixels(problem), offset, length
        return elementwise(_update, problem.ndim, x, *slope, *prior, *shared)

    def _length(self, problem: Problem) -> float | Tensor:
        return self.relaxation(problem.iteration) / (1 + self.decay(problem.iteration) * problem.iteration)

    def _pass(self, x: Tensor, problem: Problem, count: int, length: float | Tensor) -> Tensor:
        each = updates(problem, count)
        for update in (each[k] for k in view_order("spread", count, 0)):
            x = self._ascend(x, (update.ratios(x), update.sensitivity, update.count), problem, length)
        return x

    def _equilibrium(self, x: Tensor, problem: Problem) -> Tensor:
        for _ in range(self.subsets):
            x = self._pass(x, problem, 1, 1.0)
        return x


class BSREM(_Ascent):
    """``x ← x + α D (M ∇L_k(x) - ∇U(x))`` for each of ``M`` subsets, with ``α = relaxation / (1 + decay · iteration)``.

    Block sequential regularised EM: De Pierro and Yamagishi, IEEE Trans. Med. Imaging 20, 280 (2001); Ahn and Fessler,
    22, 613 (2003). The shrinking step makes it converge to the maximum of the posterior. ``D`` is EM's ``x / Aᵀ1``,
    damped by the prior's curvature, which shortens the steps under a strong prior.

    Args:
        prior: See ``dr.priors``.
        iterations: Passes over all subsets.
        subsets: As for ``OSEM``.
        relaxation: The first step's length.
        decay: How fast the step shrinks. Under a weak prior the maximum lies far off, and needs 0.01 or less.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.BSREM(dr.priors.Gibbs("quadratic", weight=0.05), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2), domain_shape=(1, 2)))
        tensor([[2.5936, 4.8825]])
    """

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        return self._pass(x, problem, self.subsets, self._length(problem))


class SVRG(_Ascent):
    """``x ← x + α D (M ∇L_k(x) - M ∇L_k(z) + ∇L(z) - ∇U(x))``, where ``z`` is the image at the iteration's start.

    Stochastic variance-reduced gradient with ``1 / D = Aᵀ1 / x +`` the prior's curvature, which won the PETRIC 2024
    challenge: Ehrhardt, Kereta and Schramm, Front. Nucl. Med. 5 (2025). An iteration costs two passes over the data.
    Without ``init`` it starts from one pass of ``BSREM``.

    Args:
        prior: See ``dr.priors``.
        iterations: Passes over all subsets, each in a new random order.
        subsets: Subsets of the views.
        relaxation, decay: The step's length is ``α = relaxation / (1 + decay · iteration)``.
        seed: For the order.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.SVRG(dr.priors.Gibbs("quadratic", weight=0.05), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2), domain_shape=(1, 2)))
        tensor([[2.5936, 4.8825]])
    """

    def __init__(
        self,
        prior: Prior,
        iterations: int,
        subsets: int = 1,
        relaxation: Real = 1.0,
        decay: Real = 0.02,
        seed: int = 0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(prior, iterations, subsets, relaxation, decay, **options)
        self.seed = _checks.integer("seed", seed, 0)

    def initial(self, problem: Problem) -> Tensor:
        return self._pass(self.start(super().initial(problem), problem), problem, self.subsets, 1.0)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        anchor = safe_divide(problem.y, problem.expected(x), problem.data_ndim)
        loss = (problem.sensitivity - problem.A.H(anchor)) / self.subsets
        subsets, views = problem.subsets(self.subsets), problem.A.divide_views(self.subsets)
        for k in view_order("random", self.subsets, self.seed + problem.iteration):
            ratio = safe_divide(subsets[k].y, subsets[k].expected(x), problem.data_ndim)
            change = ratio - take_views(anchor, views[k], problem.data_ndim)
            x = self._ascend(x, (subsets[k].A.H(change), loss, self.subsets), problem, self._length(problem))
        return x
