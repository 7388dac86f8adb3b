"""Two scans with independent noise, made from one."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.learning.losses.base import SelfSupervised, check_linear, solved
from diffrecon.learning.losses.metric import energy, relative
from diffrecon.learning.losses.noise import GivenNoise, check_noise, noise_of
from diffrecon.learning.losses.splitting import thinned
from diffrecon.solvers import Problem, Solver, multiplies


class Recorrupted(SelfSupervised):
    """Recorrupted-to-recorrupted: the solver gets the data with more noise, and must predict them with the opposite.

    Pang, Zheng, Quan and Ji, CVPR 2021; for counts, Monroy, Bacca and Tachella, CVPR 2025. The two noises are
    independent, so the loss is the error in the noise-free data, plus a constant. It runs the solver once. It sees only
    what the scanner measures, and its noise must be independent from datum to datum.

    Args:
        noise: As for ``SURE``.
        fraction: The share of the dose that the solver's scan lacks. With less, the solver learns at nearer the true
            noise, but from a noisier target.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.Recorrupted(noise=0.1)(dr.FBP(), A(torch.ones(2, 16, 16)), A).shape
        torch.Size([2])
    """

    def __init__(self, noise: GivenNoise = None, fraction: float = 0.2) -> None:
        self.noise, self.fraction = check_noise(noise), _checks.number("fraction", fraction, 0, 1)

    def measure(self, solver: Solver, problem: Problem, random: torch.Generator | None) -> Tensor:
        check_linear(self, solver, problem)
        noise = noise_of(problem, self.noise)
        if noise.poisson:
            seen, unseen = thinned(problem, self.fraction, random)
            x, target = solved(solver, seen), unseen.y / self.fraction
        else:
            added, ratio = noise.normal(problem.y, random), (self.fraction / (1 - self.fraction)) ** 0.5
            noisier, target = problem.y + ratio * added, problem.y - added / ratio
            x = solved(solver, problem, noisier.clamp_min(0) if multiplies(solver) else noisier)
        return relative(energy(problem.expected(x) - target, problem), problem)
