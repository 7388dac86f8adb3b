"""Judging a reconstruction by data that it did not see."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, Seed
from diffrecon.learning.losses.base import SelfSupervised, solved
from diffrecon.learning.losses.splitting import split
from diffrecon.operators import LinearOperator
from diffrecon.priors import GivenGuide
from diffrecon.solvers import Problem, Solver


class HeldOut(SelfSupervised):
    """Reconstruct from part of the data, and score each sample's prediction of the rest.

    Whole counts for an emission solver are split by binomial thinning, which gives two independent scans, and the loss
    is the negative log-likelihood per count; after FBP, the relative squared error. Other data lose some of their
    rays, as whole views where the scanner has them, and the loss is that error on those. It needs no model of noise.

    Args:
        fraction: The share of the data that is held out.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.HeldOut()(dr.MLEM(5), torch.poisson(A(torch.ones(3, 16, 16))), A, seed=0).shape
        torch.Size([3])
    """

    def __init__(self, fraction: float = 0.2) -> None:
        self.fraction = _checks.number("fraction", fraction, 0, 1)

    def measure(self, solver: Solver, problem: Problem, random: torch.Generator | None) -> Tensor:
        kept, loss = split(solver, problem, self.fraction, random)
        return loss(solved(solver, kept))


def held_out_loss(
    solver: Solver,
    y: Array,
    A: LinearOperator,
    background: Array | float | None = None,
    fraction: float = 0.2,
    seed: Seed = None,
    guide: GivenGuide = None,
    weights: Array | float | None = None,
) -> Tensor:
    """``HeldOut(fraction)``, called once. It returns one loss for each sample, and lower is better.

    Args:
        solver: The method to judge.
        y, A, background, guide, weights: As for a solver's call.
        fraction: The share of the data that is held out.
        seed: For the split: an integer or a ``torch.Generator``. By default, torch's global generator.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.held_out_loss(dr.MLEM(5), torch.poisson(A(torch.ones(3, 16, 16))), A, seed=0).shape
        torch.Size([3])
    """
    return HeldOut(fraction)(solver, y, A, background, guide, weights, seed)
