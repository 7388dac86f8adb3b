"""Reverse diffusion, with the denoiser's image moved toward the data at each step."""

import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from diffrecon.solvers.denoising.frame import Frame
from diffrecon.solvers.denoising.likelihoods import Likelihood

_HIGHEST = 4.0  # times the typical value: noise that hides the first image
# The last level lies well under the noise that the data leave, or samples would lack that noise.
_SHARE, _LOWEST = 0.1, (0.002, 0.01)
# A data step takes the image for as uncertain as the noise, also where the denoiser is sure of it. Showing the data's
# last pull to the denoiser mends that. All of it would be exact for a Gaussian prior, but unstable with a network.
_CARRIED = 0.7
_CHURN = 3.0  # how fast old noise is replaced: 1 is ancestral sampling, and more forgets early errors sooner


def noise_levels(frame: Frame, steps: int, known: Sequence[float] | None) -> list[Tensor]:
    low = (_SHARE * frame.pixel_noise).clamp(*_LOWEST)
    return [frame.falling(torch.full_like(low, _HIGHEST), low, k / steps, known) for k in range(steps + 1)]


def reverse_diffusion(
    x: Tensor,
    denoise: Callable[[Tensor, Tensor, int], Tensor],
    likelihood: Likelihood,
    frame: Frame,
    levels: list[Tensor],
    steps: Iterable[int],
    random: torch.Generator | None,
) -> Tensor:
    """One sample for each rough image in ``x``."""

    def noise(sigma: Tensor) -> Tensor:
        white = torch.randn(x.shape, generator=random, dtype=x.dtype, device=x.device)
        return sigma * frame.scale * white * (math.sqrt(2) if x.is_complex() else 1)  # the level is that of each part

    noisy, pull = x + noise(levels[0]), torch.zeros_like(x)
    for k in steps:
        sigma, fall = levels[k], levels[k + 1] / levels[k]
        anchor = denoise(noisy + _CARRIED * pull, sigma, k) - _CARRIED * pull
        x = likelihood.nearest(anchor, sigma * frame.scale, anchor + pull, frame.noise)
        pull = fall**2 * (x - anchor)
        kept = fall**_CHURN
        # x is a mean where it should be a draw, so that draw's variance is added (Bao et al., ICLR 2022).
        doubt = likelihood.doubt * frame.pixel_noise**2 / (frame.pixel_noise**2 + sigma**2)
        fresh = fall**2 * (1 - kept**2) + doubt * (1 - fall * kept) ** 2
        noisy = x + fall * kept * (noisy - x) + fresh.sqrt() * noise(sigma)
    return x
