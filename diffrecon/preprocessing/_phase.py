"""Phase retrieval for propagation-based contrast."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.solvers import fast_length

_HC = 1.239842e-6  # a photon's wavelength in mm, times its energy in keV
_ENERGIES = (0.1, 1000.0)  # keV; a larger number is in eV
_LENGTHS = 6  # of the filter's kernel, beyond which under 1% of it lies


@dataclass(frozen=True)
class Propagation:
    """The arguments of ``paganin``, as seen at the object."""

    spacing: tuple[float, ...]
    delta_beta: float | Tensor
    distance: float | Tensor
    energy: float

    def __post_init__(self) -> None:
        _checks.positive("delta_beta", self.delta_beta)
        _checks.positive("distance (in mm)", self.distance)
        _checks.number("energy (in keV)", self.energy, *_ENERGIES)

    @property
    def area(self) -> float | Tensor:
        """The square of the length over which the filter smooths."""
        return _HC / self.energy * self.distance * self.delta_beta / (4 * math.pi)

    def reach(self, axis: int) -> int:
        """In rows or columns."""
        return math.ceil(_LENGTHS * math.sqrt(_checks.number("the filter's area", self.area)) / self.spacing[axis])

    def retrieved(self, lines: Tensor) -> Tensor:
        shape = lines.shape[-2:]
        margins = [min(self.reach(axis), size) for axis, size in enumerate(shape)]
        lengths = [fast_length(size + 2 * margin) for size, margin in zip(shape, margins)]
        (top, left), (below, right) = margins, (n - size - m for n, size, m in zip(lengths, shape, margins))
        # What was absorbed is small where the intensity is near one, and so keeps its digits.
        absorbed = pad(-torch.expm1(-lines).reshape(-1, *shape), (left, right, top, below), "replicate")
        down = torch.fft.fftfreq(lengths[0], self.spacing[0], dtype=lines.dtype, device=lines.device)
        along = torch.fft.rfftfreq(lengths[1], self.spacing[1], dtype=lines.dtype, device=lines.device)
        response = 1 / (1 + 4 * math.pi**2 * self.area * (down[:, None] ** 2 + along**2))
        smooth = torch.fft.irfft2(torch.fft.rfft2(absorbed) * response, lengths)
        smooth = smooth[:, top : top + shape[0], left : left + shape[1]]
        return -torch.log1p(-smooth.clamp_max(1 - torch.finfo(lines.dtype).eps)).reshape(lines.shape)


def paganin(
    lines: Array, spacing: float | Sequence[float], delta_beta: float | Tensor, distance: float | Tensor, energy: float
) -> Tensor:
    """Line integrals without the fringes that the beam's way from the object to the detector has added.

    Paganin et al., J. Microsc. 206, 33 (2002). It is exact for one material in the near field, and blurs the edges
    between others. Gradients reach the data, ``delta_beta`` and ``distance``.

    Args:
        lines: Minus the logarithm of the transmission, as frames ``(..., rows, bins)``.
        spacing: A pixel's size at the object in mm: one number, or ``(rows, bins)``.
        delta_beta: The material's refraction over its absorption, δ / β. A larger one smooths more.
        distance: From the object to the detector in mm. In a cone beam, divide it by the magnification.
        energy: In keV.

    Example:
        >>> dr.preprocessing.paganin(torch.full((8, 8), 0.5), 1e-3, delta_beta=500, distance=100, energy=25)[4, 4]
        tensor(0.5000)
    """
    lines = as_tensor("lines", lines)
    if lines.ndim < 2 or lines.is_complex():
        raise ValueError(f"lines must be real frames (..., rows, bins), got {lines.dtype} {tuple(lines.shape)}")
    _checks.finite("lines", lines)
    return Propagation(_checks.per_axis("spacing", spacing, 2), delta_beta, distance, energy).retrieved(lines)
