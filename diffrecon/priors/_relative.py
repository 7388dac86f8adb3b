"""The relative difference prior."""

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, safe_divide, square
from diffrecon.priors._base import Prior
from diffrecon.priors._neighbors import dimensions, pair_sums, pairs


class RelativeDifference(Prior):
    """``weight * Σ (a - b)² / (a + b + gamma · |a - b| + epsilon) / distance`` over unordered pairs of neighbours.

    Nuyts, Bequé, Dupont and Mortelmans, IEEE Trans. Nucl. Sci. 49, 56 (2002). The energy grows in proportion to the
    image, as the Poisson likelihood does, so it needs no scale.

    Args:
        weight: The prior's strength.
        gamma: How well edges are kept.
        epsilon: In image units. It rounds the energy off where both pixels vanish.
        neighbors: As for ``Gibbs``.

    Example:
        >>> dr.priors.RelativeDifference(weight=1.0, gamma=2.0)(torch.tensor([[1.0, 3.0]]))
        tensor(0.5000)
    """

    def __init__(self, weight: Real, gamma: Real = 2.0, epsilon: Real = 1e-9, neighbors: int | None = None) -> None:
        super().__init__(weight)
        self.gamma, self.epsilon = Setting("gamma", gamma, closed=True), Setting("epsilon", epsilon, closed=True)
        self.neighbors, self.ndim = neighbors, dimensions(neighbors)

    def _level(self, a: Tensor, b: Tensor, iteration: int) -> Tensor:
        total = a.abs() + b.abs() if a.is_complex() else (a + b).clamp_min(0)
        return total + self.gamma(iteration) * (a - b).abs() + self.epsilon(iteration)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        terms = (
            w * safe_divide(square(a - b), self._level(a, b, iteration)) for a, b, w in pairs(x, ndim, self.neighbors)
        )
        return torch.stack([term.sum(last(ndim)) for term in terms]).sum(0)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        def stiffness(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
            both = safe_divide(x.real.new_full((), 4), self._level(a, b, iteration))
            return both, both

        return pair_sums(x, ndim, self.neighbors, stiffness)
