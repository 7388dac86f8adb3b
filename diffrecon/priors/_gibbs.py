"""Gibbs priors on pairs of neighbours."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from diffrecon import _checks
from diffrecon._kernels.formulas.derivatives import derivatives
from diffrecon._kernels.fused import can_fuse, over_pairs
from diffrecon._kernels.tables.program import Neighborhood, Output
from diffrecon._settings import Real, Setting
from diffrecon.priors._base import differentiate
from diffrecon.priors._layout import Spatial
from diffrecon.priors._neighbors import (
    GivenSpacing,
    Pairs,
    check_spacing,
    dimensions,
    pair_outputs,
    pair_sums,
    pair_total,
    touching,
    windows,
)

POTENTIALS: dict[str, Callable[[Tensor], Tensor]] = {
    "quadratic": lambda t: t * t,
    "geman-mcclure": lambda t: 1 - 1 / (1 + t * t),
    "hebert-leahy": lambda t: torch.log1p(t * t),
    "log-cosh": lambda t: softplus(t, beta=2, threshold=40) * 2 - t - math.log(2),  # cosh itself overflows
    "huber": lambda t: (inner := t.clamp(-1, 1)) * (t - inner / 2),
}
_NEAR_ZERO = 1e-3  # where V'(t) / t has its limit to a millionth, and float32 still resolves V'
Potential = str | Callable[[Tensor], Tensor]


def check_potential(potential: Potential) -> Potential:
    return potential if callable(potential) else _checks.choice("potential", potential, POTENTIALS)


def cost(potential: Potential, t: Tensor) -> Tensor:
    return (POTENTIALS[potential] if isinstance(potential, str) else potential)(t.abs() if t.is_complex() else t)


def secant(V: Callable[[Tensor], Tensor], t: Tensor) -> Tensor:
    """``V'(t) / t``: the curvature of the even parabola that touches ``V`` at ``t``."""
    t = t.abs().clamp_min(_NEAR_ZERO)
    return differentiate(lambda t: V(t).sum(), t).relu() / t


def _pair(first: Any, second: Any, potential: str, parts: tuple[str, ...]) -> list[Output]:
    """The formulas of ``Gibbs`` for one pair of pixels, to be fused."""
    (a, weight, scale), b = first, second[0]
    V: Any = POTENTIALS[potential]
    t = (a - b) / scale
    size = t.abs().clamp_min(_NEAR_ZERO)
    stiffness = derivatives(V(size), [size])[0].relu() / size * (2 * weight / scale**2)
    return pair_outputs(weight * V(t), stiffness, a, b, parts)


class Gibbs(Spatial):
    """``weight * Σ V((x_i - x_j) / scale) / distance`` over unordered pairs of neighbours.

    Geman and McClure, Proc. Statist. Comput. Sect. ASA, 12 (1985); Hebert and Leahy, IEEE Trans. Med. Imaging 8, 194
    (1989); Green, IEEE Trans. Med. Imaging 9, 84 (1990).

    Args:
        potential: ``"quadratic"`` t², ``"geman-mcclure"`` t²/(1 + t²), ``"hebert-leahy"`` log(1 + t²), ``"log-cosh"``,
            ``"huber"`` (t²/2 up to 1, then linear), or any even elementwise function or module.
        weight: The prior's strength.
        scale: The difference, in image units, at which an edge begins.
        neighbors: 4 or 8 in 2D; 6, 18 or 26 in 3D. By default all that touch.
        spacing: The voxel's sides, in the unit that distances should have. By default a solver takes those of its
            operator's grid, in units of the shortest side within a slice. Called by hand, the prior takes all for one.

    Example:
        >>> dr.priors.Gibbs("quadratic", weight=0.5, neighbors=4)(torch.tensor([[0.0, 2.0]]))
        tensor(2.)
    """

    def __init__(
        self,
        potential: Potential,
        weight: Real,
        scale: Real = 1.0,
        neighbors: int | None = None,
        spacing: GivenSpacing = None,
    ) -> None:
        super().__init__(weight)
        self.potential = check_potential(potential)
        self.scale = Setting("scale", scale)
        self.neighbors, self.ndim = neighbors, dimensions(neighbors)
        self.spacing = check_spacing(spacing)
        self.curvature_is_bound = isinstance(potential, str)

    def _pairs(self, x: Tensor, ndim: int) -> Iterator[Pairs]:
        return windows(ndim, self.neighbors, self._sides(ndim))

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        scaled = x / self.scale(iteration)
        return pair_total(scaled, ndim, self._pairs(x, ndim), lambda a, b: cost(self.potential, a - b))

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        """Huber's ``V'(t) / t``, doubled because both pixels of a pair move (De Pierro)."""
        scale = self.scale(iteration)

        def share(a: Tensor, b: Tensor) -> Tensor:
            return 2 * secant(lambda t: cost(self.potential, t), (a - b) / scale) / scale**2

        return pair_sums(x, self._pairs(x, ndim), share)

    def _neighborhood(self, ndim: int) -> Neighborhood:
        return touching(ndim, self.neighbors, self._sides(ndim))

    def _fused(self, x: Tensor, iteration: int, ndim: int, parts: tuple[str, ...]) -> Sequence[Tensor] | None:
        values = x, self.weight(iteration), self.scale(iteration)
        if not isinstance(self.potential, str) or not can_fuse(*values):
            return None
        return over_pairs(_pair, (self.potential, parts), self._neighborhood(ndim), values)

    def extra_repr(self) -> str:
        return repr(self.potential) if isinstance(self.potential, str) else ""
