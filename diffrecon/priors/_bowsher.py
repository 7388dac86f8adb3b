"""Bowsher's prior."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import can_fuse
from diffrecon._kernels.tables.program import Neighborhood
from diffrecon._settings import Real
from diffrecon.priors._gibbs import Gibbs, Potential
from diffrecon.priors._guide import guides_of, memory_of
from diffrecon.priors._likeness import Likeness, check_window, window
from diffrecon.priors._neighbors import GivenSpacing, Pairs, distance, opposite, reached


class Bowsher(Gibbs):
    """``weight / 2 * Σ_j Σ_k V((x_j - x_k) / scale) / distance``, over the ``k`` most like ``j`` in the guide.

    Bowsher et al., IEEE Nucl. Sci. Symp. Conf. Rec. 4, 2488 (2004). It smooths within the guide's regions and not
    across their edges, and it blurs what the guide does not show. Call the solver with ``guide=``. Of neighbours that
    are equally alike, the closer ones are chosen. This is the symmetric form, which has a true energy.

    Args:
        weight: The prior's strength.
        nearest: How many neighbours each pixel chooses.
        potential, scale, spacing: As for ``Gibbs``.
        size: The width in pixels of the window that it chooses from. By default 5 in 2D and 3 in 3D.

    Example:
        >>> prior = dr.priors.Bowsher(weight=1.0, nearest=1)
        >>> prior(torch.tensor([[1.0, 3.0, 9.0, 9.0]]), guide=torch.tensor([[0.0, 0.0, 5.0, 5.0]]))
        tensor(4.)
    """

    def __init__(
        self,
        weight: Real,
        nearest: int = 6,
        potential: Potential = "quadratic",
        scale: Real = 1.0,
        size: int | None = None,
        spacing: GivenSpacing = None,
    ) -> None:
        super().__init__(potential, weight, scale, spacing=spacing)
        self.nearest, self.size = _checks.integer("nearest", nearest), check_window(size)

    def takes_guide(self) -> bool:
        return True

    def _pairs(self, x: Tensor, ndim: int) -> Iterator[Pairs]:
        pairs = self._neighborhood(ndim)
        assert pairs.votes is not None
        for shift, weight, votes in zip(pairs.shifts, pairs.weights, pairs.votes.unbind(-ndim - 1)):
            second = reached(opposite(shift))
            yield Pairs(reached(shift), second, weight * votes[second].to(x.real))

    def _neighborhood(self, ndim: int) -> Neighborhood:
        """A pair's votes are how many of its two pixels chose the other."""
        if (guides := guides_of(self)) is None:
            raise ValueError("Bowsher needs a guide; pass guide= to the solver, or use Gibbs")
        memory = memory_of(self)
        if ndim not in memory:
            shifts = window(ndim, self.size, self._sides(ndim))
            chosen, votes = Likeness(guides.detach(), ndim).choose(shifts, self.nearest), []
            for shift, back in zip(shifts[::2], shifts[1::2]):
                votes.append(chosen.pop(shift).byte())
                votes[-1][reached(back)] += chosen.pop(back)[reached(shift)]
            weights = tuple(1 / (2 * distance(shift, self._sides(ndim))) for shift in shifts[::2])
            memory[ndim] = Neighborhood(tuple(shifts[::2]), weights, torch.stack(votes, -ndim - 1))
        return memory[ndim]

    def _fused(self, x: Tensor, iteration: int, ndim: int, parts: tuple[str, ...]) -> Sequence[Tensor] | None:
        return super()._fused(x, iteration, ndim, parts) if can_fuse(x, guides_of(self)) else None
