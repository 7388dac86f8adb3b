"""Noise models. ``seed`` is an integer or a ``torch.Generator``; by default they draw from torch's global one."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, Seed, as_tensor, generator


def poisson_noise(y: Array, scale: float = 1.0, seed: Seed = None) -> Tensor:
    """Poisson counts with mean ``scale * y``, divided by ``scale`` again so that they keep the units of ``y``.

    Args:
        y: Mean values, not negative. No gradient passes to them.
        scale: Counts for each unit of ``y``. A larger one gives less noise.
        seed: An integer or a ``torch.Generator``. By default, torch's global generator.

    Example:
        >>> dr.simulation.poisson_noise(torch.zeros(3), seed=0)
        tensor([0., 0., 0.])
    """
    y, scale = as_tensor("y", y).detach(), _checks.positive("scale", scale)
    _checks.finite("y", y)
    _checks.non_negative("y", y, "it is a mean count: clip the image at zero before projecting it")
    return torch.poisson(y * scale, generator(seed, y.device)) / scale


def gaussian_noise(y: Array, sigma: float | Tensor, seed: Seed = None) -> Tensor:
    """``y`` plus white noise of standard deviation ``sigma``, in the units of ``y``.

    Args:
        y: Real or complex data.
        sigma: A number, or a tensor that broadcasts against ``y``. Of complex noise, each part has ``sigma / √2``.
        seed: An integer or a ``torch.Generator``. By default, torch's global generator.

    Example:
        >>> dr.simulation.gaussian_noise(torch.zeros(10_000), sigma=2.0, seed=0).std().round()
        tensor(2.)
    """
    y = as_tensor("y", y)
    if not isinstance(sigma, Tensor):
        sigma = _checks.number("sigma", sigma, 0, closed=True)
    return y + sigma * torch.randn(y.shape, generator=generator(seed, y.device), dtype=y.dtype, device=y.device)


def lambert_beer_noise(y: Array, photons: float, seed: Seed = None) -> Tensor:
    """Line integrals of attenuation as CT measures them: ``-log(Poisson(photons * exp(-y)) / photons)``.

    Args:
        y: Line integrals without noise.
        photons: The mean count of a bin in air. A bin that counts nothing is taken to count one half.
        seed: An integer or a ``torch.Generator``. By default, torch's global generator.

    Example:
        >>> dr.simulation.lambert_beer_noise(torch.ones(10_000), photons=1e5, seed=0).mean().round(decimals=2)
        tensor(1.)
    """
    photons = _checks.positive("photons", photons)
    return -poisson_noise(torch.exp(-as_tensor("y", y)), photons, seed).clamp_min(0.5 / photons).log()
