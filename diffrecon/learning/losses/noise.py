"""The noise in a scan, as a loss must know it: from the user's word, the weights, or the data themselves."""

from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, safe_divide, square
from diffrecon.solvers import Problem, calm_size, can_show_noise, likely_weights, roughness, typical_noise

GivenNoise = str | float | None

_REACH = 5  # data that one value of the roughness spans
_FEWEST = 100  # such values, which give a deviation to about 15%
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
    if given == "poisson" and not are_counts(y):
        raise ValueError("noise='poisson' needs whole counts; pass the counts as measured, or leave out noise")
    if given == "poisson" or (given is None and weights is None and are_counts(y)):
        return Noise(y.sqrt(), poisson=True)

    measured = y != 0 if y.is_complex() else torch.ones_like(y, dtype=torch.bool)  # k-space is zero where not sampled
    measured = measured if weights is None else measured & (weights > 0)
    if isinstance(given, float):
        return Noise(given * measured.to(y.real), poisson=False)
    if weights is None:
        return Noise(measured * _estimated(y, measured, problem.data_ndim), poisson=False)
    stated = safe_divide(measured.to(y.real), weights.detach().sqrt())
    shown = _shown(safe_divide(y, stated), measured, problem.data_ndim)
    return Noise(stated * torch.where(shown < _TOO_CALM, shown, 1), poisson=False)


def _estimated(y: Tensor, measured: Tensor, ndim: int) -> Tensor:
    if not y.is_complex() and can_show_noise(y.shape[-ndim:]):
        weights = likely_weights(y, ndim)
        return safe_divide(typical_noise(y, weights, ndim), weights.sqrt())
    deviation = _shown(y, measured, ndim)
    if (deviation.isnan() & measured.any(last(ndim), keepdim=True)).any():
        raise ValueError("too few neighbouring data were measured to show their noise; give weights, or noise=")
    return deviation.nan_to_num()


def _shown(y: Tensor, measured: Tensor, ndim: int) -> Tensor:
    """Each scan's even deviation, from runs of measured data along the last axis; NaN if there are too few.

    In k-space, such differences leave what lies at the edges of the field of view, which is air.
    """
    if y.shape[-1] < _REACH:
        return y.real.new_full((), torch.nan)
    whole = measured.expand_as(y).unfold(-1, _REACH, 1).all(-1)
    rough = roughness(y)[..., _REACH // 2 : -(_REACH // 2)]
    parts = [rough.real, rough.imag] if y.is_complex() else [rough]
    counted = whole & (rough != 0)  # air that was set to zero
    deviation = sum(square(calm_size(part.abs(), counted, ndim)) for part in parts) ** 0.5
    return torch.where(counted.sum(last(ndim), keepdim=True) >= _FEWEST, deviation, torch.nan)
