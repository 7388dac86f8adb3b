"""Priors that pull each pixel toward a mean image."""

import math

import torch
from torch import Tensor

from diffrecon._settings import Field, Real
from diffrecon._tensors import Array, last, square
from diffrecon.priors._base import Prior

_OFFSET = 1e-4  # of the mean: keeps the logarithm finite at zero


class Gaussian(Prior):
    """``weight * Σ (x - mean)² / (2 sigma²)``. Levitan and Herman, IEEE Trans. Med. Imaging 6, 185 (1987).

    Args:
        mean: A number or an image, such as a smoothed FBP.
        weight: The prior's strength.
        sigma: The standard deviation in image units: a number, or one for each pixel.

    Example:
        >>> dr.priors.Gaussian(mean=1.0, weight=2.0)(torch.tensor([[1.0, 4.0]]))
        tensor(9.)
    """

    curvature_is_bound = True

    def __init__(self, mean: Real | Array, weight: Real = 1.0, sigma: Real | Array = 1.0) -> None:
        super().__init__(weight)
        self.mean, self.sigma = Field("mean", mean, -math.inf), Field("sigma", sigma)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        mean, sigma = (field(x, x.shape[-ndim:], iteration) for field in (self.mean, self.sigma))
        return square((x - mean) / sigma).sum(last(ndim)) / 2

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return torch.ones_like(x.real) / self.sigma(x, x.shape[-ndim:], iteration) ** 2


class Gamma(Prior):
    """``weight * Σ (u - log u - 1)`` with ``u = x / mean``, for images that are not negative.

    Lange, Bahn and Little, IEEE Trans. Med. Imaging 6, 106 (1987). It counts like ``weight`` extra events in each
    pixel, and keeps pixels away from zero.

    Args:
        mean: A positive number or image, at which the energy is least.
        weight: The prior's strength: the gamma density's shape, less one.

    Example:
        >>> dr.priors.Gamma(mean=2.0)(torch.tensor([[2.0, 2.0]]))
        tensor(0.)
    """

    def __init__(self, mean: Real | Array, weight: Real = 1.0) -> None:
        super().__init__(weight)
        self.mean = Field("mean", mean)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        u = (x / self.mean(x, x.shape[-ndim:], iteration) + _OFFSET) / (1 + _OFFSET)
        return (u - u.clamp_min(_OFFSET / 2).log() - 1).sum(last(ndim))

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        mean = self.mean(x, x.shape[-ndim:], iteration)
        shifted = x.clamp_min(0) + _OFFSET * mean
        return 1 / (shifted * torch.minimum(shifted, mean))
