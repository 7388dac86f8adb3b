"""Least squares with total variation."""

from typing import Unpack

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import precise, root, safe_divide, square
from diffrecon.priors import GivenSpacing, Spacing, check_spacing, differences, differences_transposed, voxel_sides
from diffrecon.solvers.algebraic.base import check_clipping
from diffrecon.solvers.core.layout import layout_of
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned
from diffrecon.solvers.core.units import unit_near

State = tuple[Tensor, Tensor, Tensor, Tensor]  # image, its extrapolation, and the duals of the data and the differences

# With A and the differences scaled to the same norm, convergence needs σ τ < 1/2. The rest is for the norm's error.
_STEP = 0.68


class LeastSquaresTV(IterativeSolver):
    """Minimise ``‖Ax - y‖² / 2 + weight · Σ |∇x|`` by the primal-dual hybrid gradient method, for real or complex data.

    Chambolle and Pock, J. Math. Imaging Vis. 40, 120 (2011); Sidky, Jørgensen and Pan, Phys. Med. Biol. 57, 3065
    (2012). The variation is isotropic and not smoothed, with differences between neighbouring pixels.

    Args:
        weight: The variation's weight.
        iterations: How many steps to take. A few hundred converge.
        nonnegative: Keep the image at or above zero.
        balance: The image's step is multiplied by this, and the duals' divided. It changes the speed, not the limit.
        spacing: As for ``dr.priors.Gibbs``. The differences are per unit of distance.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.LeastSquaresTV(0.5, iterations=500)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2)))
        tensor([2.5000, 5.5000])
    """

    def __init__(
        self,
        weight: Real,
        iterations: int,
        nonnegative: bool = False,
        balance: Real = 10.0,
        spacing: GivenSpacing = None,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.weight, self.balance = Setting("weight", weight, closed=True), Setting("balance", balance)
        self.nonnegative, self.spacing = nonnegative, check_spacing(spacing)

    def check(self, problem: Problem) -> None:
        check_binned("LeastSquaresTV", problem)
        check_clipping(self.nonnegative, problem)

    def start(self, x: Tensor, problem: Problem) -> State:
        data = x.new_zeros(*x.shape[: -problem.ndim], *problem.A.range_shape)
        return x, x, data, torch.zeros_like(differences(x, self._axes(problem)[0]))

    def step(self, state: State, problem: Problem) -> State:
        x, ahead, p, q = state
        ndim, spacing = self._axes(problem)
        balance, weight = self.balance(problem.iteration), self.weight(problem.iteration)
        stiffness = problem.per_image(problem.norm**2)
        sigma, tau = _STEP / balance, _STEP * balance

        p = p + problem._processes.share(sigma / (1 + sigma)) * (problem.expected(ahead) - problem.y - p)

        roughest = sum(4 / side**2 for side in voxel_sides(spacing, ndim))  # the differences' squared norm
        q = q + sigma / roughest * stiffness.unsqueeze(-ndim - 1) * differences(ahead, ndim, spacing)
        limit = x.real.new_ones(()) * weight
        unit = unit_near(limit)
        size = unit * root(square(q / unit).sum(-ndim - 1, keepdim=True))
        q = q * safe_divide(limit, size.clamp(min=weight))

        slope = problem.A.H(p) + differences_transposed(q, ndim, spacing)
        new = x - safe_divide(tau * slope, stiffness)
        new = self._admit(new, x, problem)
        return new, 2 * new - x, p, q

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        misfit = problem.data_sum(square(precise(problem.y - problem.expected(x)))) / 2
        ndim, spacing = self._axes(problem)
        variation = root(square(differences(precise(x), ndim, spacing)).sum(-ndim - 1))
        return misfit + self.weight(problem.iteration) * problem.image_sum(variation)

    def _axes(self, problem: Problem) -> tuple[int, Spacing]:
        """How many have differences, which the coefficients of a basis do not, and their sides."""
        layout = layout_of(problem.A)
        ndim = layout.axes or problem.ndim
        return ndim, layout.spacing(self.spacing, ndim)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return x.clamp_min(0) if self.nonnegative else x

    def _resume(self, x: Tensor, state: State, problem: Problem) -> State:
        return x, x, *state[2:]
