"""Stein's unbiased risk estimate."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.learning.losses.base import SelfSupervised, check_linear, solved
from diffrecon.learning.losses.metric import energy, product, relative
from diffrecon.learning.losses.noise import GivenNoise, Noise, check_noise, noise_of
from diffrecon.solvers import Problem, Solver, multiplies


class SURE(SelfSupervised):
    """Stein's unbiased estimate of the error in the noise-free data, with its divergence found by one random probe.

    Ramani, Blu and Unser, IEEE Trans. Image Process. 17, 1540 (2008); for counts, the first-order form of Le Montagner,
    Angelini and Olivo-Marin, ibid. 23, 1255 (2014). It runs the solver twice. It sees only what the scanner measures,
    and its noise must be independent from datum to datum.

    Args:
        noise: ``"poisson"``, ``"gaussian"``, or the deviation of even Gaussian noise. By default whole counts are
            Poisson, and other noise follows the weights, or is estimated from the data's roughness.
        step: The probe's size, as a share of the noise. A tenth acts linearly, and survives bfloat16.

    Example:
        >>> A = dr.MatrixOperator(torch.eye(4))
        >>> dr.learning.SURE(noise=0.5)(dr.CGLS(1), torch.ones(4), A).round(decimals=3)
        tensor(0.2500)
    """

    def __init__(self, noise: GivenNoise = None, step: float = 0.1) -> None:
        self.noise, self.step = check_noise(noise), _checks.number("step", step, 0, 1)

    def measure(self, solver: Solver, problem: Problem, random: torch.Generator | None) -> Tensor:
        check_linear(self, solver, problem)
        return risk(solver, problem, solved(solver, problem), noise_of(problem, self.noise), self.step, random)


def risk(
    solver: Solver, problem: Problem, x: Tensor, noise: Noise, step: float, random: torch.Generator | None
) -> Tensor:
    """The estimate for the solver's image ``x``, relative to the data."""
    probe = noise.deviation * noise.normal(problem.y, random).sgn()  # signs vary less than normal numbers do
    moved = problem.y + step * probe
    response = problem.A(solved(solver, problem, moved.clamp_min(0) if multiplies(solver) else moved) - x) / step
    misfit = energy(problem.expected(x) - problem.y, problem)
    return relative(misfit + product(probe, 2 * response - probe, problem), problem)
