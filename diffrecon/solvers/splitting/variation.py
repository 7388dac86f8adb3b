"""Least squares with total variation."""

from typing import Unpack

from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import precise, root, square
from diffrecon.priors import GivenSpacing, Variation, check_spacing, differences
from diffrecon.solvers.core.layout import layout_of
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.splitting.data_terms import DataTerm, GaussianTerm
from diffrecon.solvers.splitting.pdhg import PDHG


class LeastSquaresTV(PDHG):
    """Minimise ``‖Ax - y‖² / 2 + weight · Σ |∇x|`` for real or complex data: ``PDHG`` with total variation.

    Sidky, Jørgensen and Pan, Phys. Med. Biol. 57, 3065 (2012). The variation is isotropic and not smoothed, with
    differences between neighbouring pixels.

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
        IterativeSolver.__init__(self, iterations, **options)  # it holds the prior's settings itself
        self.weight, self.balance = Setting("weight", weight, closed=True), Setting("balance", balance)
        self.nonnegative, self.spacing = nonnegative, check_spacing(spacing)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        split = self._splitting(x, problem)
        variation = root(square(differences(precise(x), split.ndim, split.spacing)).sum(-split.ndim - 1))
        return problem.misfit(x) + split.weight * problem.image_sum(variation)

    def _splitting(self, x: Tensor, problem: Problem) -> Variation:
        layout = layout_of(problem.A)
        ndim = layout.axes or problem.ndim  # the coefficients of a basis have no differences
        return Variation(self.weight(problem.iteration), None, ndim, layout.spacing(self.spacing, ndim))

    def _term(self, problem: Problem) -> DataTerm:
        """Its ``balance`` stands alone. Even noise takes one step for all pixels."""

        def build() -> DataTerm:
            term = GaussianTerm(problem, 1, problem.per_image(problem.norm**2) if problem.weights is None else None)
            term.balance = 1.0
            return term

        return problem.once("variation's term", build)
