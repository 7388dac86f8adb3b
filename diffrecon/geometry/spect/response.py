"""How a SPECT camera blurs a point, and fitting that to measurements."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry.pet.rings import FWHM
from diffrecon.geometry.spect.materials import attenuation_of

Floats = NDArray[np.float64]
_BEHIND = 9.0  # mm from the collimator to where photons stop: a gap, and part of the crystal


def _measurements(images: Array, minimum: int, **lists: Sequence[float] | Array) -> list[Floats]:
    pictures = as_tensor("images", images).detach().cpu().double()
    _checks.finite("images", pictures)
    if pictures.ndim != 3 or len(pictures) < minimum or (pictures.sum((1, 2)) <= 0).any():
        raise ValueError(f"images must be at least {minimum} pictures of a point, got shape {tuple(pictures.shape)}")
    values = [np.array(_checks.per_axis(name, value, len(pictures))) for name, value in lists.items()]
    return [pictures.numpy(), *values]


def _fit_spot(image: Floats, spacing: float, core: float | None = None) -> Floats:
    """The totals and widths of Gaussians about one centre: one of free width, after one of width ``core`` if given."""
    from scipy.optimize import least_squares

    rows, columns = np.indices(image.shape) * spacing
    peak, image = np.unravel_index(image.argmax(), image.shape), image / image.sum()

    def mismatch(p: Floats) -> Floats:
        square = (rows - p[0]) ** 2 + (columns - p[1]) ** 2
        parts = [(p[2], p[3])] if core is None else [(p[2], math.hypot(core, p[3])), (p[4], core)]
        model: Any = sum(total * spacing**2 / (2 * np.pi * s**2) * np.exp(-square / (2 * s**2)) for total, s in parts)
        return (np.sqrt(np.abs(model) + 1e-9) - np.sqrt(np.maximum(image, 0) + 1e-9)).ravel()  # evens Poisson noise

    width = spacing / math.sqrt(2 * math.pi * image.max())
    guess = [1, width] if core is None else [0.3, 4 * width, 0.7]
    return np.abs(least_squares(mismatch, [rows[peak], columns[peak], *guess], x_scale="jac").x[2:])


class Collimator(nn.Module):
    """A Gaussian blur of width ``σ = slope * distance + intercept``, in mm. Both can be learned.

    Args:
        slope: How much the standard deviation grows for each mm from the collimator's face.
        intercept: The standard deviation at the face, in mm.
        intrinsic: The standard deviation of the crystal's own blur, in mm. It adds in quadrature.

    Example:
        >>> dr.Collimator(slope=0.02, intercept=1.5).sigma(torch.tensor(100.0))
        tensor(3.5000)
    """

    intrinsic = 0.0

    def __init__(self, slope: Real, intercept: Real, intrinsic: float = 0.0) -> None:
        super().__init__()
        self.intrinsic = _checks.number("intrinsic", intrinsic, 0, closed=True)
        self.slope, self.intercept = Setting("slope", slope, closed=True), Setting("intercept", intercept, closed=True)

    def sigma(self, distance: Tensor) -> Tensor:
        """The width at a distance from the collimator's face."""
        geometric = self.slope() * distance + self.intercept()
        return (geometric**2 + self.intrinsic**2) ** 0.5 if self.intrinsic else geometric

    @classmethod
    def from_holes(
        cls, diameter: float, length: float, material: str = "lead", energy: float = 140.0, resolution: float = 3.8
    ) -> "Collimator":
        """From a data sheet, by Anger's formula: the FWHM is ``diameter * (1 + distance / length)``.

        Photons pass through the corners of the septa, which shortens the holes by two mean free paths. Those that
        cross whole septa, as from iodine-131, are not modelled.

        Args:
            diameter, length: Of a hole, in mm. A hexagon's diameter is that across its flats.
            material: ``"lead"`` or ``"tungsten"``.
            energy: Of the photons, in keV.
            resolution: The crystal's intrinsic FWHM in mm at 140 keV. It falls as the root of the energy.

        Example:
            >>> (2.355 * dr.Collimator.from_holes(1.11, 24.05).sigma(torch.tensor(100.0))).round(decimals=1)
            tensor(7.4000)
        """
        metal = attenuation_of(_checks.choice("material", str(material).lower(), ("lead", "tungsten")), energy)
        diameter, reach = _checks.positive("diameter", diameter), _checks.positive("length", length) - 2 / metal
        if reach < 2 * diameter:
            raise ValueError(f"holes {diameter:g} mm wide and {length:g} mm long do not collimate {energy:g} keV")
        slope = diameter / (reach * FWHM)
        intrinsic = _checks.number("resolution", resolution, 0, closed=True) * math.sqrt(140 / energy) / FWHM
        return cls(slope, slope * (reach + _BEHIND), intrinsic)

    @classmethod
    def fit(cls, images: Array, distances: Sequence[float] | Array, spacing: float) -> "Collimator":
        """The collimator that best explains pictures of a point source in air.

        Args:
            images: ``(n, rows, bins)``: two or more pictures.
            distances: From the source to the collimator's face in each, in mm.
            spacing: The pictures' pixel size in mm.
        """
        from scipy.optimize import nnls

        pictures, far = _measurements(images, 2, distances=distances)
        widths = [_fit_spot(picture, spacing)[1] for picture in pictures]
        return cls(*nnls(np.stack([far, np.ones_like(far)], 1), widths)[0])

    def __repr__(self) -> str:
        crystal = f", intrinsic={self.intrinsic:.4g}" if self.intrinsic else ""
        return f"Collimator({self.slope.extra_repr()}, {self.intercept.extra_repr()}{crystal})"


@dataclass(frozen=True)
class Photopeak:
    """One of several energies that a camera counts together. Each is attenuated and blurred in its own way.

    Args:
        energy: In keV.
        share: Of the counts from a source in air. Only the ratios between the peaks matter.
        collimator: Its blur. By default the camera's.

    Example:
        >>> dr.SPECTCamera(60, 64, 6.0, radius=200, peaks=[dr.Photopeak(171, 0.6), dr.Photopeak(245, 0.4)]).shape
        (60, 64, 64)
    """

    energy: float
    share: float
    collimator: Collimator | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "energy", _checks.number("energy in keV", self.energy, 60, 600, closed=True))
        object.__setattr__(self, "share", _checks.positive("share", self.share))
        if self.collimator is not None and not isinstance(self.collimator, Collimator):
            raise TypeError(f"collimator must be a dr.Collimator or None, got {self.collimator!r}")


def mean_energy(peaks: Sequence[Photopeak]) -> float:
    """In keV. The attenuation map of a camera with several peaks is that for this energy."""
    return sum(peak.share * peak.energy for peak in peaks) / sum(peak.share for peak in peaks)


class Scatter(nn.Module):
    """Scatter from depth ``D`` in the object: a further Gaussian blur of a fraction of the primary photons.

    The width is ``σ = 1 / (2π (b1 exp(-b2 D) + b3 exp(-b4 D)))`` and the fraction is
    ``max(c1 exp((mu - c2) D) - 1, 0)``, with lengths in mm. All six constants can be learned.

    Args:
        b1, b2, b3, b4: The constants of the width, all per mm.
        c1, c2: Those of the fraction: a plain number, and a rate per mm.
        mu: The attenuation per mm of the medium that the constants describe. The depth of a voxel is the integral
            of the attenuation map toward the camera, over ``mu``. The default is water at 140 keV.

    Example:
        >>> dr.Scatter(0.01, 0.02, 0.005, 0.001, c1=1.0, c2=0.012).fraction(torch.tensor(100.0))
        tensor(0.3499)
    """

    def __init__(self, b1: Real, b2: Real, b3: Real, b4: Real, c1: Real, c2: Real, mu: float = 0.015) -> None:
        super().__init__()
        self.b1, self.b2 = Setting("b1", b1), Setting("b2", b2, closed=True)
        self.b3, self.b4 = Setting("b3", b3, closed=True), Setting("b4", b4, closed=True)
        self.c1, self.c2 = Setting("c1", c1, closed=True), Setting("c2", c2, closed=True)
        self.mu = _checks.positive("mu", mu)

    def sigma(self, depth: Tensor) -> Tensor:
        """The standard deviation in mm of the scatter from this depth."""
        return 1 / (
            2 * math.pi * (self.b1() * torch.exp(-self.b2() * depth) + self.b3() * torch.exp(-self.b4() * depth))
        )

    def fraction(self, depth: Tensor) -> Tensor:
        """Scattered photons per primary photon."""
        return (self.c1() * torch.exp((self.mu - self.c2()) * depth) - 1).clamp_min(0)

    @classmethod
    def fit(
        cls,
        images: Array,
        distances: Sequence[float] | Array,
        depths: Sequence[float] | Array,
        spacing: float,
        collimator: Collimator,
        mu: float = 0.015,
    ) -> "Scatter":
        """The scatter that best explains pictures of a point source inside a medium.

        Args:
            images: ``(n, rows, bins)``: four or more pictures.
            distances: From the source to the collimator's face in each, in mm.
            depths: Of the source in the medium in each, in mm.
            spacing: The pictures' pixel size in mm.
            collimator: The blur of the primary photons, as from ``Collimator.fit``.
            mu: The medium's attenuation per mm.
        """
        from scipy.optimize import least_squares

        pictures, far, deep = _measurements(images, 4, distances=distances, depths=depths)
        cores = collimator.sigma(torch.from_numpy(far)).tolist()
        scattered, widths, primary = np.array([_fit_spot(p, spacing, core) for p, core in zip(pictures, cores)]).T
        rate, level = np.polyfit(deep, np.log1p(scattered / primary), 1)

        def mismatch(b: Floats) -> Floats:
            return 2 * np.pi * widths * (b[0] * np.exp(-b[1] * deep) + b[2] * np.exp(-b[3] * deep)) - 1

        half = 1 / (4 * np.pi * widths.mean())
        guess = np.array([half, 3 / deep.max(), half, 0.3 / deep.max()])
        b1, b2, b3, b4 = least_squares(mismatch, guess, bounds=(1e-12, np.inf), x_scale=guess).x
        return cls(b1, b2, b3, b4, math.exp(level), max(mu - rate, 0), mu)

    def __repr__(self) -> str:
        return f"Scatter({', '.join(setting.extra_repr() for setting in self.children())}, mu={self.mu:g})"
