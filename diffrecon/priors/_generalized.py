"""Total generalised variation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, root, safe_divide, square
from diffrecon.priors._layout import Spatial
from diffrecon.priors._neighbors import GivenSpacing, Spacing, check_spacing
from diffrecon.priors._splitting import Duals, Splitting, length, shrinkage
from diffrecon.priors._variation import differences, differences_transposed, roughest

_ROUNDS = 400  # in which the energy finds its slopes, to about a percent
_PACE = 0.5  # of the image's mean slope: how far a slope moves in such a round


@dataclass
class _Generalized(Splitting):
    """Beside its two duals it carries the slopes ``v``, and their extrapolation."""

    weight: float | Tensor
    ratio: float | Tensor
    ndim: int
    spacing: Spacing
    count = 4

    def excess(self, x: Tensor, slopes: Tensor) -> Tensor:
        """``∇x - v``. The last pixel along an axis has no difference to compare."""
        has_next = [torch.arange(size, device=x.device) < size - 1 for size in x.shape[-self.ndim :]]
        inner = torch.stack(torch.meshgrid(*has_next, indexing="ij"))
        return differences(x, self.ndim, self.spacing) - inner * slopes

    def strain(self, slopes: Tensor) -> Tensor:
        """``(..., ndim, ndim, *image)``: the symmetric part of the slopes' differences."""
        steps = differences(slopes, self.ndim, self.spacing)
        return (steps + steps.transpose(-self.ndim - 1, -self.ndim - 2)) / 2

    def duals(self, x: Tensor) -> Duals:
        slopes = torch.zeros_like(differences(x, self.ndim))
        return slopes, self.strain(slopes), slopes, slopes

    def ascend(self, x: Tensor, duals: Duals, step: Tensor) -> tuple[Tensor, Duals]:
        (p, q, slopes, ahead), axis = duals, -self.ndim - 1
        step, limit = step.unsqueeze(axis), step.new_ones(()) * self.weight
        rate = safe_divide(torch.ones_like(step), step * (1 + 2 * roughest(self.ndim, self.spacing)))
        p = p + rate * self.excess(x, ahead)
        p = p * shrinkage(length(p, axis, limit), limit)
        q = q + rate.unsqueeze(axis) * self.strain(ahead)
        q = q * shrinkage(length(q, (axis - 1, axis), limit), self.ratio * limit)
        change = step / 2 * (p - differences_transposed(q, self.ndim, self.spacing))
        return differences_transposed(p, self.ndim, self.spacing), (p, q, slopes + change, slopes + 2 * change)


class TGV(Spatial):
    """``weight * min Σ (|∇x - v| + ratio * |E v|)`` over the slopes ``v``, where ``E`` is the symmetric derivative.

    Bredies, Kunisch and Pock, SIAM J. Imaging Sci. 3, 492 (2010). It keeps edges as total variation does, but ramps
    cost nothing, so it makes no staircases. It is for ``FISTA``, ``ADMM`` and ``PDHG``, which find the slopes along
    with the image. The energy alone has to search for them, and is right to about a percent.

    Args:
        weight: The prior's strength, as for total variation.
        ratio: What a bend costs beside an edge. A large one gives total variation.
        spacing: As for ``Gibbs``.

    Example:
        >>> ramp = torch.arange(8.0).expand(8, 8)
        >>> bool(dr.priors.TGV(weight=1.0)(ramp) < 0.01 * dr.priors.TotalVariation(1.0, scale=0)(ramp))
        True
    """

    def __init__(self, weight: Real, ratio: Real = 2.0, spacing: GivenSpacing = None) -> None:
        super().__init__(weight)
        self.ratio, self.spacing = Setting("ratio", ratio), check_spacing(spacing)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        split = _Generalized(1.0, self.ratio(iteration), ndim, self._sides(ndim))
        with torch.no_grad():  # at their best, a change of the slopes changes nothing
            mean_slope = differences(x, ndim, split.spacing).abs().sum(-ndim - 1).mean(last(ndim), keepdim=True)
            duals = split.duals(x)
            for _ in range(_ROUNDS):
                duals = split.ascend(x, duals, _PACE * mean_slope)[1]
        edges = root(square(split.excess(x, duals[2])).sum(-ndim - 1))
        bends = root(square(split.strain(duals[2])).sum((-ndim - 2, -ndim - 1)))
        return (edges + split.ratio * bends).sum(last(ndim))

    def _has_kinks(self) -> bool:
        return True

    def _splitting(self, x: Tensor, iteration: int, ndim: int) -> Splitting:
        axes = self._axes(x, ndim)
        return _Generalized(self.weight(iteration), self.ratio(iteration), axes, self._sides(axes))
