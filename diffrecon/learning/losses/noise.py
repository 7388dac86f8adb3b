"""The noise in a scan, as a loss must know it: from the user's word, the weights, or the data themselves."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, safe_divide
from diffrecon.learning.losses.roughness import shown_deviation
from diffrecon.solvers import Problem

GivenNoise = str | float | None

# Data are at least as rough as their noise. If they are far calmer than their weights say, those are relative.
_TOO_CALM = 0.5


class Noise(NamedTuple):
    deviation: Tensor  # of each datum; zero where nothing was measured
    poisson: bool

    def normal(self, like: Tensor, random: torch.Generator | None) -> Tensor:
        """A new draw of Gaussian noise."""
        shape = torch.broadcast_shapes(like.shape, self.deviation.shape)
        return self.deviation * torch.randn(shape, generator=random, dtype=like.dtype, device=like.device)

    def added_to(self, mean: Tensor, random: torch.Generator | None) -> Tensor:
        """A new scan. Gradients pass through its mean."""
        if not self.poisson:
            return mean + self.normal(mean, random)
        counts = torch.poisson(mean.detach().clamp_min(0), random)
        return counts + (mean - mean.detach())


def check_noise(noise: GivenNoise) -> GivenNoise:
    if noise is None or isinstance(noise, str):
        return _checks.choice("noise", noise, (None, "gaussian", "poisson"))
    return _checks.positive("noise", noise)


def are_counts(y: Tensor) -> bool:
    return not y.is_complex() and bool(((y == y.round()) & (y >= 0)).all())


def noise_of(problem: Problem, given: GivenNoise) -> Noise:
    y, weights = problem.y.detach(), problem.weights
    if given == "poisson" and _checks.checkable(y) and not are_counts(y):
        raise ValueError("noise='poisson' needs whole counts; pass the counts as measured, or leave out noise")
    # A mask says nothing of the noise's size.
    is_mask = weights is None or ((weights == 0) | (weights == 1)).all()
    if given == "poisson" or (given is None and is_mask and are_counts(y)):
        return Noise(y.sqrt() if weights is None else y.sqrt() * (weights > 0), poisson=True)

    measured = y != 0 if y.is_complex() else torch.ones_like(y, dtype=torch.bool)  # k-space is zero where not sampled
    measured = measured if weights is None else measured & (weights > 0)
    if isinstance(given, float):
        return Noise(given * measured.to(y.real), poisson=False)
    stated = measured.to(y.real) if weights is None else safe_divide(measured.to(y.real), weights.detach().sqrt())
    shown, axes = shown_deviation(y, stated, problem), last(problem.data_ndim)
    if weights is not None:
        are_relative = shown.sum(axes, keepdim=True) < _TOO_CALM * stated.sum(axes, keepdim=True)
        return Noise(torch.where((are_relative | is_mask) & shown.isfinite(), shown, stated), poisson=False)
    if _checks.checkable(y) and (shown.isnan() & measured).any():
        raise ValueError("too few neighbouring data were measured to show their noise; give weights, or noise=")
    return Noise(shown.nan_to_num(), poisson=False)
