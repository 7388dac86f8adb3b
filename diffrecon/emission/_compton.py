"""A photon of 511 keV that scatters off a free electron, as functions of its angle's cosine."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import FWHM

ANNIHILATION = 511.0  # keV
USUAL_WINDOW = (425.0, 650.0)  # keV, for lutetium crystals
USUAL_RESOLUTION = 0.14  # theirs too
_TOTAL = 2 * math.pi * (20 / 9 - 1.5 * math.log(3))  # Klein and Nishina's cross-section, in squared electron radii
_HARDENING = 0.39  # that cross-section follows the energy to the minus this power, within 1% from 170 keV up
_NEVER = 0.01  # a window that accepts less of the unscattered photons is in another unit, or misses the peak


def angular_density(cosine: Tensor) -> Tensor:
    """The chance for each steradian, by Klein and Nishina."""
    loss = 2 - cosine  # the energy before, over that after
    return (1 / loss + loss - 1 + cosine * cosine) / (2 * _TOTAL * loss * loss)


def attenuation_growth(cosine: Tensor) -> Tensor:
    """How many times as strongly tissue attenuates the scattered photon."""
    return torch.exp(_HARDENING * torch.log(2 - cosine))


@dataclass(frozen=True)
class Response:
    """A detector's window in keV, and its FWHM at 511 keV over that energy. The FWHM grows as the energy's root."""

    window: tuple[float, ...]
    resolution: float

    @staticmethod
    def checked(window: tuple[float, float], resolution: float) -> "Response":
        limits = _checks.per_axis("window", window, 2)
        response = Response(limits, _checks.number("energy_resolution (a fraction)", resolution, 0, 1, closed=True))
        if response.unscattered < _NEVER:
            raise ValueError(f"window must be the lower and upper limit in keV about 511, got {window}")
        return response

    def accepted(self, cosine: Tensor) -> Tensor:
        """The chance that the window takes the scattered photon."""
        energy = ANNIHILATION / (2 - cosine)
        rate = FWHM / max(self.resolution, 1e-4) * torch.rsqrt(2 * ANNIHILATION * energy)
        low, high = self.window
        return (torch.erf((high - energy) * rate) - torch.erf((low - energy) * rate)) / 2

    @property
    def unscattered(self) -> float:
        return float(self.accepted(torch.ones((), device="cpu")))
