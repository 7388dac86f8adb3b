"""The relative difference prior."""

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, safe_divide, square
from diffrecon.priors._base import Prior
from diffrecon.priors._neighbors import GivenSpacing, Spacing, check_spacing, dimensions, pair_sums, pair_total, windows


class RelativeDifference(Prior):
    """``weight * Σ (a - b)² / (a + b + gamma · |a - b| + epsilon) / distance`` over unordered pairs of neighbours.

    Nuyts, Bequé, Dupont and Mortelmans, IEEE Trans. Nucl. Sci. 49, 56 (2002). The energy grows in proportion to the
    image, as the Poisson likelihood does, so it needs no scale.

    Args:
        weight: The prior's strength.
        gamma: How well edges are kept.
        epsilon: In image units. It rounds the energy off where both pixels vanish.
        neighbors, spacing: As for ``Gibbs``.

    Example:
        >>> dr.priors.RelativeDifference(weight=1.0, gamma=2.0)(torch.tensor([[1.0, 3.0]]))
        tensor(0.5000)
    """

    _spacing: Spacing = None

    def __init__(
        self,
        weight: Real,
        gamma: Real = 2.0,
        epsilon: Real = 1e-9,
        neighbors: int | None = None,
        spacing: GivenSpacing = None,
    ) -> None:
        super().__init__(weight)
        self.gamma, self.epsilon = Setting("gamma", gamma, closed=True), Setting("epsilon", epsilon, closed=True)
        self.neighbors, self.ndim = neighbors, dimensions(neighbors)
        self._spacing = check_spacing(spacing)

    def _level(self, a: Tensor, b: Tensor, floor: Tensor, iteration: int) -> Tensor:
        total = a.abs() + b.abs() if a.is_complex() else (a + b).clamp_min(0)
        level = total + self.gamma(iteration) * (a - b).abs() + self.epsilon(iteration)
        return torch.where(level > floor, level, floor * (level > 0))

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        floor = least_level(x, ndim)

        def cost(a: Tensor, b: Tensor) -> Tensor:
            return safe_divide(square(a - b), self._level(a, b, floor, iteration))

        return pair_total(x, ndim, windows(ndim, self.neighbors, self._spacing), cost)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        floor = least_level(x, ndim)

        def stiffness(a: Tensor, b: Tensor) -> Tensor:
            return safe_divide(x.real.new_full((), 4), self._level(a, b, floor, iteration))

        return pair_sums(x, windows(ndim, self.neighbors, self._spacing), stiffness)


def least_level(x: Tensor, ndim: int) -> Tensor:
    """For each image, a denominator below which two pixels are negligible.

    Training divides by up to its third power, which must not overflow.
    """
    limits = torch.finfo(x.dtype)
    largest = x.detach().abs().amax(last(ndim), keepdim=True)
    return (limits.eps**2 * largest).clamp_min(limits.tiny**0.3)
