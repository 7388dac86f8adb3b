"""The relative difference prior."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.fused import can_fuse, over_pairs
from diffrecon._kernels.tables.program import Output
from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, safe_divide, square
from diffrecon.priors._layout import Spatial
from diffrecon.priors._neighbors import (
    GivenSpacing,
    check_spacing,
    dimensions,
    pair_outputs,
    pair_sums,
    pair_total,
    touching,
    windows,
)


class RelativeDifference(Spatial):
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
        self.spacing = check_spacing(spacing)

    def _settings(self, x: Tensor, iteration: int, ndim: int) -> tuple[Any, ...]:
        return self.gamma(iteration), self.epsilon(iteration), least_level(x, ndim)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        settings, pairs = self._settings(x, iteration, ndim), windows(ndim, self.neighbors, self._sides(ndim))
        return pair_total(x, ndim, pairs, lambda a, b: safe_divide(square(a - b), _level(a, b, *settings)))

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        settings, pairs = self._settings(x, iteration, ndim), windows(ndim, self.neighbors, self._sides(ndim))
        return pair_sums(x, pairs, lambda a, b: safe_divide(x.real.new_full((), 4), _level(a, b, *settings)))

    def _fused(self, x: Tensor, iteration: int, ndim: int, parts: tuple[str, ...]) -> Sequence[Tensor] | None:
        if not can_fuse(x, weight := self.weight(iteration), self.gamma(iteration), self.epsilon(iteration)):
            return None
        values = x, weight, *self._settings(x, iteration, ndim)
        return over_pairs(_pair, (parts,), touching(ndim, self.neighbors, self._sides(ndim)), values)


def _level(a: Tensor, b: Tensor, gamma: Any, epsilon: Any, floor: Tensor) -> Tensor:
    total = a.abs() + b.abs() if a.is_complex() else (a + b).clamp_min(0)
    level = total + gamma * (a - b).abs() + epsilon
    return torch.where(level > floor, level, floor * (level > 0))


def _pair(first: Any, second: Any, parts: tuple[str, ...]) -> list[Output]:
    """The prior's formulas for one pair of pixels, to be fused."""
    (a, weight, *settings), b = first, second[0]
    level = _level(a, b, *settings)
    energy: Any = weight * safe_divide(square(a - b), level)
    stiffness: Any = safe_divide(4 * weight, level)
    return pair_outputs(energy, stiffness, a, b, parts)


def least_level(x: Tensor, ndim: int) -> Tensor:
    """For each image, a denominator below which two pixels are negligible.

    Training divides by up to its third power, which must not overflow.
    """
    limits = torch.finfo(x.dtype)
    largest = x.detach().abs().nan_to_num_(0, 0).amax(last(ndim), keepdim=True)
    return (limits.eps**2 * largest).clamp_min(limits.tiny**0.3)
