"""Maximum likelihood for transmission counts."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Field, Real
from diffrecon._tensors import Array, precise, safe_divide, take_views
from diffrecon.priors import Prior
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned, with_background
from diffrecon.solvers.em.base import check_counts
from diffrecon.solvers.em.penalized import check_prior, penalized


class TransmissionML(IterativeSolver):
    """The attenuation map ``x ≥ 0`` for counts ``y ~ Poisson(blank · exp(-Ax) + background)``.

    Separable paraboloidal surrogates with ordered subsets: Erdoğan and Fessler, Phys. Med. Biol. 44, 2835 (1999). A
    ray's curvature is the larger of its present and its fitted one. Nothing is logged, so empty bins do no harm.

    Args:
        blank: The mean counts without the object: a number, or one for each bin.
        iterations: Passes over all subsets.
        subsets: Ordered subsets of the views.
        prior: See ``dr.priors``. Its scale is per mm.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.TransmissionML(100.0, iterations=20)(torch.tensor([100.0, 36.788]), dr.MatrixOperator(torch.eye(2)))
        tensor([0.0000, 1.0000])
    """

    def __init__(
        self,
        blank: Real | Array,
        iterations: int,
        subsets: int = 1,
        prior: Prior | None = None,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.blank, self.subsets = Field("blank", blank, closed=True), _checks.integer("subsets", subsets)
        self.prior = None if prior is None else check_prior(prior)

    def check(self, problem: Problem) -> None:
        check_binned(type(self).__name__, problem)
        check_counts(type(self).__name__, problem)

    def _blank(self, problem: Problem) -> Tensor:
        blank = self.blank(problem.y, problem.A.range_shape)
        return blank if blank.ndim else problem._processes.share(blank)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        blank = self._blank(problem)
        for subset, views in zip(problem.subsets(self.subsets), problem.A.divide_views(self.subsets)):
            primary, fitted = primary_and_fitted(take_views(blank, views, problem.data_ndim), x, subset)
            both = torch.stack([fitted - primary, ray_lengths(subset) * torch.maximum(primary, fitted)])
            slope, curvature = self.subsets * subset.A.H(both)
            if self.prior is not None:
                penalty, stiffness = self.prior.gradient_and_curvature(x, problem.iteration, problem.ndim)
                slope, curvature = slope + penalty, curvature + stiffness
            x = (x - safe_divide(slope, curvature, problem.ndim)).clamp_min(0)
        return x

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        return penalized(-transmission_likelihood(self, x, problem), self.prior, x, problem)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return x.clamp_min(0)


def primary_and_fitted(blank: Tensor, x: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """The counts that get through ``x``, and the part of the measured ones that is not put down to the background."""
    primary = blank * torch.exp(-problem.A(x))
    if problem.background is None:
        return primary, (problem.y * (blank > 0)).expand_as(primary)
    return primary, problem.y * safe_divide(primary, primary + problem.background)


def ray_lengths(problem: Problem) -> Tensor:
    return problem.once("lengths", lambda: problem.A(problem.y.new_ones(problem.A.domain_shape)))


def transmitted(solver: TransmissionML, x: Tensor, problem: Problem) -> Tensor:
    """The counts that ``x`` predicts."""
    primary = solver.blank(x, problem.A.range_shape) * torch.exp(-precise(problem.A(x)))
    return with_background(primary, problem)


def transmission_likelihood(solver: TransmissionML, x: Tensor, problem: Problem) -> Tensor:
    """Each sample's Poisson log-likelihood, up to a constant."""
    mean = transmitted(solver, x, problem)
    return problem.data_sum(problem.y * torch.where(mean > 0, mean, 1).log() - mean)
