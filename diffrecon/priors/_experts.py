"""Priors on the responses of learned filters."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon._tensors import last
from diffrecon.priors._base import differentiate
from diffrecon.priors._gibbs import POTENTIALS, Potential, check_potential, cost, secant
from diffrecon.priors._layout import Spatial
from diffrecon.priors._neighbors import GivenSpacing, check_spacing, distance, shifts


def _magnitude(values: Tensor) -> Tensor:
    """``abs``, but with a slope at zero, so that a weight can start there and grow."""
    return torch.where(values >= 0, values, -values)


class _Filtered(Spatial):
    """The first filters start as the differences of ``Gibbs``, and the others as random ones of no weight."""

    _support: Tensor

    def __init__(
        self, weight: Real, scale: Real, filters: int, size: int, ndim: int, spacing: GivenSpacing, experts: int
    ) -> None:
        super().__init__(weight)
        self.ndim, self.scale = _checks.integer("ndim", ndim, 2, 3), Setting("scale", scale)
        self.spacing = check_spacing(spacing)
        directions = list(shifts(ndim, None, self.spacing))
        self.filters = _checks.integer("filters", filters, len(directions), 1024)
        self.size = _checks.integer("size", size, 3, 31)
        if size % 2 == 0:
            raise ValueError(f"size must be odd, got {size}")
        kernels = torch.randn(filters, 1, *(size,) * ndim, generator=torch.Generator().manual_seed(0), device="cpu")
        kernels, gains = kernels * (2 / size**ndim) ** 0.5, torch.zeros(filters, experts)
        for kernel, gain, (shift, closeness) in zip(kernels[:, 0], gains, directions):
            kernel.zero_()
            kernel[(size // 2,) * ndim] = -1
            kernel[tuple(size // 2 + s for s in shift)] = 1
            gain[experts // 2] = closeness
        self.kernels, self.gains = nn.Parameter(kernels), nn.Parameter(gains)
        self.register_buffer("_support", (kernels != 0).float(), persistent=False)

    def _costs(self, t: Tensor, gains: Tensor) -> Tensor:
        """Of responses ``(samples, filters, *image)``, given gains ``(experts, filters, 1, ...)``."""
        raise NotImplementedError

    def _filter(self, x: Tensor, kernels: Tensor, outside: float | None = None) -> Tensor:
        if x.is_complex():
            return torch.complex(self._filter(x.real, kernels), self._filter(x.imag, kernels))
        ndim = kernels.ndim - 2
        flat, margin = x.reshape(-1, 1, *x.shape[-ndim:]), (self.size // 2,) * (2 * ndim)
        padded = (
            functional.pad(flat, margin, "replicate")
            if outside is None
            else functional.pad(flat, margin, value=outside)
        )
        return (functional.conv2d if ndim == 2 else functional.conv3d)(padded, kernels.to(x))

    def _parts(self, x: Tensor, iteration: int, ndim: int) -> tuple[Tensor, Tensor, Tensor]:
        """The filters, without their means; the gains; and where each filter's first taps lie inside the image."""
        kernels = (self.kernels - self.kernels.mean(last(ndim), keepdim=True)) / self.scale(iteration)
        inside = self._filter(x.real.new_zeros(x.shape[-ndim:]), self._support, outside=1) < 0.5
        return kernels, _magnitude(self._gains(ndim).T)[..., *(None,) * ndim].to(x.real), inside

    def _gains(self, ndim: int) -> Tensor:
        """Those of the first filters started from the distances of ``spacing``, and follow the grid's from there."""
        if (sides := self._sides(ndim)) == self.spacing:
            return self.gains
        factors = [distance(shift, self.spacing) * closeness for shift, closeness in shifts(ndim, None, sides)]
        first = [gain * factor for gain, factor in zip(self.gains, factors)]
        return torch.cat([torch.stack(first), self.gains[len(first) :]])

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        kernels, gains, inside = self._parts(x, iteration, ndim)
        return (self._costs(self._filter(x, kernels), gains) * inside).sum(last(ndim + 1)).view(x.shape[:-ndim])

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        kernels, gains, inside = self._parts(x, iteration, ndim)
        stiffness = secant(lambda t: self._costs(t, gains), self._filter(x, kernels)) * inside
        bound = kernels.abs() * kernels.abs().sum(last(ndim), keepdim=True)
        return differentiate(lambda z: (self._filter(z, bound) * stiffness).sum(), torch.zeros_like(x.real))


class FieldsOfExperts(_Filtered):
    """``weight * Σ_k gain_k · Σ V((filter_k ∗ x) / scale)``, with learned filters and gains.

    Roth and Black, Int. J. Comput. Vis. 82, 205 (2009). Untrained, it equals ``Gibbs(potential, weight, scale)``.

    Args:
        weight: The prior's strength.
        scale: The filter response, in image units, at which an edge begins.
        potential: As for ``Gibbs``.
        filters: How many; at least 4 in 2D and 13 in 3D.
        size: A filter's width in pixels.
        ndim: 2 or 3.
        spacing: As for ``Gibbs``. It weights the first filters, which start as differences between neighbours.

    Example:
        >>> dr.priors.FieldsOfExperts(0.5, potential="quadratic")(torch.tensor([[0.0, 2.0]])).detach()
        tensor(2.)
    """

    def __init__(
        self,
        weight: Real,
        scale: Real = 1.0,
        potential: Potential = "hebert-leahy",
        filters: int = 16,
        size: int = 5,
        ndim: int = 2,
        spacing: GivenSpacing = None,
    ) -> None:
        super().__init__(weight, scale, filters, size, ndim, spacing, experts=1)
        self.potential, self.curvature_is_bound = check_potential(potential), isinstance(potential, str)

    def _costs(self, t: Tensor, gains: Tensor) -> Tensor:
        return gains[0] * cost(self.potential, t)


class ConvexRidge(_Filtered):
    """Like ``FieldsOfExperts``, but each filter learns its own convex potential, a sum of five Huber functions.

    Goujon, Neumayer, Bohra, Ducotterd and Unser, IEEE Trans. Comput. Imaging 9, 781 (2023). The energy is convex
    whatever is learned. Untrained, it equals ``Gibbs("huber", weight, scale)``.

    Args:
        weight, scale, filters, size, ndim, spacing: As for ``FieldsOfExperts``.

    Example:
        >>> dr.priors.ConvexRidge(1.0)(torch.tensor([[0.0, 2.0]])).detach()
        tensor(1.5000)
    """

    curvature_is_bound = True

    def __init__(
        self,
        weight: Real,
        scale: Real = 1.0,
        filters: int = 16,
        size: int = 5,
        ndim: int = 2,
        spacing: GivenSpacing = None,
    ) -> None:
        super().__init__(weight, scale, filters, size, ndim, spacing, experts=5)

    def _costs(self, t: Tensor, gains: Tensor) -> Tensor:
        widths, t = (1 / 9, 1 / 3, 1, 3, 9), t.abs() if t.is_complex() else t
        return sum((gain * w * POTENTIALS["huber"](t / w) for gain, w in zip(gains, widths)), t.new_zeros(()))
