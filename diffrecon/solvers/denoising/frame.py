"""The units in which a denoiser sees a scan's image, and the noise levels that it is taken through."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon._tensors import smoothed
from diffrecon.priors import level
from diffrecon.solvers.denoising.likelihoods import Likelihood

_PHASE_REACH = 3.0  # pixels over which an MR image's phase is smooth


class Frame(NamedTuple):
    """Each has the scans' batch first. All but ``noise`` broadcast against images."""

    scale: Tensor  # the typical value times the noise's profile. Our noise levels count in this.
    unit: Tensor  # what the network's input is divided by
    rate: Tensor  # from our noise levels to the network's
    noise: Tensor  # of the data, as a ``Likelihood`` takes it
    pixel_noise: Tensor  # the level that the data leave in a pixel

    def falling(self, high: Tensor, low: Tensor, progress: float, known: Sequence[float] | None) -> Tensor:
        """A level between two others on a logarithmic scale, within the range that the network knows."""
        if known is not None:
            least, most = (sigma / self.rate for sigma in known)
            high, low = high.clamp(least, most), low.clamp(least, most)
        return high * (low / high) ** progress


def frame_of(x: Tensor, noise: Tensor, likelihood: Likelihood, normalize: str | None, aligned: bool) -> Frame:
    """From a rough image. If ``aligned``, its smooth phase is taken out, which leaves about its magnitude."""
    ndim = likelihood.problem.ndim
    profile = likelihood.profile(x) if normalize == "typical" else 1.0
    even = x / profile
    typical, divisor = level(even, ndim, "typical"), level(even, ndim, normalize)
    scale, unit = profile * typical, profile * divisor.expand_as(typical)
    if aligned and x.is_complex():
        unit = unit * torch.exp(1j * smoothed(x, ndim, _PHASE_REACH).angle())
    return Frame(scale, unit, typical / divisor, noise, likelihood.pixel_noise(x, scale, noise))
