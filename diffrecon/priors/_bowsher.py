"""Bowsher's prior."""

from collections.abc import Iterator

from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon.priors._gibbs import Gibbs, Potential
from diffrecon.priors._guide import guides_of, memory_of
from diffrecon.priors._likeness import Likeness, check_window, window
from diffrecon.priors._neighbors import GivenSpacing, Pairs, Shift, distance, opposite, reached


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
        for shift, votes in self._votes(ndim).items():
            weight = votes.to(x.real) / (2 * distance(shift, self._spacing))
            yield Pairs(reached(shift), reached(opposite(shift)), weight)

    def _votes(self, ndim: int) -> dict[Shift, Tensor]:
        """For the pairs in each direction, how many of their two pixels chose the other."""
        if (guides := guides_of(self)) is None:
            raise ValueError("Bowsher needs a guide; pass guide= to the solver, or use Gibbs")
        memory = memory_of(self)
        if ndim not in memory:
            shifts = window(ndim, self.size, self._spacing)
            chosen = Likeness(guides.detach(), ndim).choose(shifts, self.nearest)
            memory[ndim] = {
                shift: chosen[shift][reached(back)].byte() + chosen[back][reached(shift)].byte()
                for shift, back in zip(shifts[::2], shifts[1::2])
            }
        return memory[ndim]
