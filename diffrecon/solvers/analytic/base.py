"""What the solvers with an inversion formula share. The operator brings its data into a form that a formula takes."""

import math
from typing import Any, NoReturn

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import (
    TURN,
    Geometry,
    Grid,
    central_beam,
    coverage,
    detector_sides,
    extended,
    joins_halves,
    learned_tensors,
    missing_lines,
    plain,
    traits_of,
    truncated_samples,
)
from diffrecon.operators import LinearOperator, from_outside, remembered, run_task
from diffrecon.solvers.analytic.fbp_formulas import obstacle_to_fdk
from diffrecon.solvers.core.base import Solver
from diffrecon.solvers.core.problem import Problem, check_whole

_FEW_MISSING = 0.01  # of the lines; fewer leave no visible trace


class AnalyticSolver(Solver):
    def __init__(self, *, extend: bool | None = None) -> None:
        super().__init__()
        self.extend = _checks.choice("extend", extend, (None, False, True))

    def check(self, problem: Problem) -> None:
        check_whole(type(self).__name__, problem)

    def solve(self, problem: Problem) -> Tensor:
        if not torch.compiler.is_compiling():
            return self._solve(problem)
        name, tensors, constants = self._as_task()
        y, A = problem.net, problem.A
        return run_task(name, A, [y, *tensors], constants, (*problem.batch_shape, *A.domain_shape), y.dtype)

    def _as_task(self) -> tuple[str, list[Tensor], tuple[Any, ...]]:
        """For a compiled graph: the task that applies this formula, and its arguments after the data."""
        raise NotImplementedError

    def _solve(self, problem: Problem) -> Tensor:
        # The innermost projector outlives the physics of one batch, so it is the one to keep a formula's tables.
        projectors: list[Any] = [part for part in problem.A.modules() if hasattr(part, "geometry")]
        keeper = next((part for part in reversed(projectors) if isinstance(part, LinearOperator)), problem.A)

        def invert(y: Tensor, geometry: Any, grid: Grid) -> Tensor:
            if y.is_complex():
                return torch.complex(invert(y.real, geometry, grid), invert(y.imag, geometry, grid))
            if isinstance(geometry, Geometry):
                _checks.trailing_shape("the data for invert", y, geometry.shape)
            if traits_of(geometry).axis:
                geometry = _as_last_time(geometry, keeper, y)
                self._review(y, geometry, keeper)
                y, geometry = self._extended(y, geometry)
            return self._invert(y, geometry, grid, keeper)

        x = problem.A.analytic_inverse(problem.net, invert)
        _checks.trailing_shape("the result of analytic_inverse", x, problem.A.domain_shape)
        return x

    def _extended(self, y: Tensor, geometry: Any) -> tuple[Tensor, Any]:
        if self.extend is not None:
            return extended(y, geometry) if self.extend else (y, geometry)
        truncated = truncated_samples(y, geometry)
        return (y, geometry) if _checks.may_look(y) and not truncated.any() else extended(y, geometry, truncated)

    def _review(self, y: Tensor, geometry: Any, keeper: Any) -> None:
        """Warn of what the formula assumes and the scan lacks."""
        if obstacle_to_fdk(geometry) is not None:
            return
        own = geometry is getattr(keeper, "geometry", None)
        faults = remembered(keeper, "faults", y, lambda: _faults(geometry)) if own else _faults(geometry)
        for fault in faults:
            _checks.warn(f"{type(self).__name__} {fault}")

    def _invert(self, y: Tensor, geometry: Any, grid: Grid, keeper: LinearOperator) -> Tensor:
        raise NotImplementedError

    def _refuse(self, geometry: Any) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} has no formula for {type(geometry).__name__}; use OSEM for counts, or else CGLS"
        )


def _as_last_time(beam: Any, keeper: LinearOperator, like: Tensor) -> Any:
    """A user's operator may rebin to a new beam at each call. An equal one from before already has its tables."""
    is_plain = type(beam).__module__.startswith("diffrecon.") and not learned_tensors(beam)
    if beam is getattr(keeper, "geometry", None) or not is_plain:
        return beam
    latest = remembered(keeper, "rebinned", like, dict)
    if (before := latest.get(type(beam))) is None or (before is not beam and _values(before) != _values(beam)):
        latest[type(beam)] = beam
    return latest[type(beam)]


def _values(beam: Any) -> dict[str, Any]:
    return {name: plain(value) for name, value in vars(beam).items()}


def _faults(geometry: Any) -> list[str]:
    beam, found = central_beam(geometry), []
    assert beam is not None
    if from_outside(geometry, "rays"):
        raise ValueError(
            f"the formula does not see the rays() of {type(geometry).__name__}, but those of its base class; define "
            "analytic_inverse, or use CGLS"
        )
    if detector_sides(beam)[0] <= 0:
        raise ValueError("the formula needs the lines through the axis, which lies off the detector; check the offset")
    if (missing := missing_lines(beam)) > _FEW_MISSING:
        period = math.pi if traits_of(beam).parallel and not joins_halves(beam) else TURN
        arc = math.degrees(coverage(beam.angles, period).span)
        found.append(
            f"needs every line, and views that cover {arc:.4g}° miss {missing:.0%} of them, so expect streaks; check "
            "the angles, or use an iterative method such as total variation"
        )
    return found
