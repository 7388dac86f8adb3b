"""Which likelihood a scan has."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon import _checks
from diffrecon._tensors import root, safe_divide
from diffrecon.operators import image_model
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.core.samples import Samples
from diffrecon.solvers.denoising.gaussian import Gaussian, with_likely_weights
from diffrecon.solvers.denoising.likelihoods import Likelihood, has_data
from diffrecon.solvers.denoising.poisson import Poisson, subsets_for
from diffrecon.solvers.em.counts import are_sparse_counts, dispersion, lattice_sizes
from diffrecon.solvers.least_squares.weights import calm_size, can_show_noise, local_mean, roughness

_OVERDISPERSED = 4.0  # times the variance of counts; a detector's blur lowers that, and nothing raises it this much
_WIDE = 9  # bins in a row that are not empty; the trace of a point source is narrower, and rough without any noise


def _variance_over_mean(problem: Problem) -> Tensor:
    """It tells counts from line integrals that were stored as whole numbers."""
    y = problem.y.detach()
    mean = local_mean(y, problem.data_ndim)
    is_wide = functional.pad(y > 0, (_WIDE // 2,) * 2).unfold(-1, _WIDE, 1).all(-1)
    size = calm_size(safe_divide(roughness(y).abs(), root(mean)), is_wide, problem.data_ndim)
    return size.flatten(-problem.data_ndim)[..., 0] ** 2


def _count_sizes(problem: Problem, noise: float | str | None) -> Tensor:
    """For each scan, what one count is worth, or NaN if its noise is Gaussian. One without data could be either."""
    if not _checks.readable(problem.y):
        if noise is None:
            raise ValueError("the kind of noise cannot be told from data that cannot be read; set Diffusion's noise")
        return dispersion(problem)
    sizes = lattice_sizes(problem)
    if noise is None and (problem.y.is_complex() or image_model(problem.A) == "biquadratic"):
        return sizes * math.nan
    if noise is None and can_show_noise(problem.A.range_shape) and not problem.A.lists_events:
        sizes = torch.where(_variance_over_mean(problem) > _OVERDISPERSED * sizes, math.nan, sizes)
    corrected = sizes.isnan() & (are_sparse_counts(problem) | (noise == "poisson"))
    return torch.where(corrected, dispersion(problem), sizes)


def _verdict(problem: Problem, noise: float | str | None) -> Tensor | None:
    """The sizes of the counts, or None if the noise is said to be Gaussian."""
    if problem.weights is not None or noise not in (None, "poisson"):
        return None
    return problem.once("count sizes", lambda: _count_sizes(problem, noise))


def unlike_scans(problem: Problem, noise: float | str | None, batch: Sequence[int]) -> list[Samples]:
    """The batch in groups that each share one likelihood. There are none if one serves all."""
    if not _checks.readable(problem.y) or (sizes := _verdict(problem, noise)) is None or sizes.isnan().all():
        return []
    kinds, filled = torch.where(sizes.isnan(), 0, subsets_for(problem)).expand(batch), has_data(problem).expand(batch)
    if len(found := kinds[filled].unique()) < 2:
        return []
    return [Samples(problem, (kinds == kind) & filled) for kind in found]


def likelihood_of(problem: Problem, noise: float | str | None, steps: int) -> Likelihood:
    """For scans that share one. ``noise`` and ``steps`` are as ``Diffusion`` takes them."""

    def choose() -> Likelihood:
        if (sizes := _verdict(problem, noise)) is not None and (noise == "poisson" or not sizes.isnan().any()):
            return Poisson(problem, steps, sizes)
        if isinstance(noise, (int, float)):
            return Gaussian(problem._fresh(), steps, noise * problem.y.real.new_ones(problem.batch_shape))
        return Gaussian(with_likely_weights(problem), steps)

    return problem.once("likelihood", choose)
