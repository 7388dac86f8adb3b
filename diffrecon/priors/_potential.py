"""A potential whose shape is learned."""

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon.priors._gibbs import POTENTIALS


class LearnedPotential(nn.Module):
    """A classical potential of a learned, increasing warp of its argument. It stays even and grows with ``|t|``.

    Args:
        initial: The potential that it equals until it is trained.
        knots: How many stretches of ``|t|``, from 0.1 to 30, have their own slope.

    Example:
        >>> prior = dr.priors.Gibbs(dr.priors.LearnedPotential("quadratic"), weight=0.5)
        >>> prior(torch.tensor([[0.0, 2.0]])).detach()
        tensor(2.)
    """

    def __init__(self, initial: str = "log-cosh", knots: int = 6) -> None:
        super().__init__()
        self.initial = _checks.choice("initial", initial, POTENTIALS)
        self.knots = _checks.integer("knots", knots, 1, 256)
        self.log_slopes = nn.Parameter(torch.zeros(knots + 1))

    def forward(self, t: Tensor) -> Tensor:
        """The potential of each element of ``t``, which holds differences in units of the prior's scale."""
        slopes = self.log_slopes.to(t).exp()
        ends = torch.logspace(-1, 1.5, self.knots, dtype=t.dtype, device=t.device)
        warped = slopes[-1] * t - (torch.tanh(t[..., None] / ends) * (ends * slopes.diff())).sum(-1)
        return POTENTIALS[self.initial](warped)
