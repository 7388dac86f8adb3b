"""What the solvers with an inversion formula share. The operator brings its data into a form that a formula takes."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import Geometry, Grid
from diffrecon.geometry._geometry import traits_of
from diffrecon.operators import LinearOperator
from diffrecon.operators._hooks import from_outside
from diffrecon.solvers._base import Solver
from diffrecon.solvers._problem import Problem, check_whole


class AnalyticSolver(Solver):
    def check(self, problem: Problem) -> None:
        check_whole(type(self).__name__, problem)

    def solve(self, problem: Problem) -> Tensor:
        # The innermost projector outlives the physics of one batch, so it is the one to keep a formula's tables.
        projectors: list[Any] = [part for part in problem.A.modules() if hasattr(part, "geometry")]
        keeper = next((part for part in reversed(projectors) if isinstance(part, LinearOperator)), problem.A)

        def invert(y: Tensor, geometry: Any, grid: Grid) -> Tensor:
            if y.is_complex():
                return torch.complex(invert(y.real, geometry, grid), invert(y.imag, geometry, grid))
            if isinstance(geometry, Geometry):
                _checks.trailing_shape("the data for invert", y, geometry.shape)
            if traits_of(geometry).axis and from_outside(geometry, "rays"):
                _checks.warn(
                    f"{type(self).__name__} does not see the rays() of {type(geometry).__name__}, but takes those of "
                    "its base class; define analytic_inverse, or use CGLS"
                )
            return self._invert(y, geometry, grid, keeper)

        x = problem.A.analytic_inverse(problem.net, invert)
        _checks.trailing_shape("the result of analytic_inverse", x, problem.A.domain_shape)
        return x

    def _invert(self, y: Tensor, geometry: Any, grid: Grid, keeper: LinearOperator) -> Tensor:
        raise NotImplementedError

    def _refuse(self, geometry: Any) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} has no formula for {type(geometry).__name__}; use CGLS, or OSEM for counts"
        )
