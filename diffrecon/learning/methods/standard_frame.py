"""Bringing any scan into the one form that a network was trained on."""

import math
from collections.abc import Sequence, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._sampling import sampled
from diffrecon._tensors import exact, match
from diffrecon.geometry import Grid, central_beam, coarsened, kept, learned_tensors
from diffrecon.operators import LinearOperator, eagerly, projector
from diffrecon.priors import uses_guide
from diffrecon.solvers import Problem, Solver, check_whole, multiplies

_NO_BEAM = (
    "StandardFrame needs real data of a parallel or fan beam; for other scans use a solver alone, such as CGLS or OSEM"
)
_OUTSIDE = 0.005  # of the data's sum; room for glare in the air around an object
_CHANCE = 5  # standard deviations of a sum over noisy air


class _Plan(NamedTuple):
    A: LinearOperator  # of the coarse scan
    views: Tensor  # the averages that make its data
    bins: Tensor
    misses: Tensor  # its rays that pass beside its grid
    places: Tensor  # where each pixel of the result lies in that grid


def _spills(y: Tensor, misses: Tensor) -> bool:
    """Whether, in any scan of the batch, the rays beside the frame have met an object."""
    beside, axes = y * misses, (-2, -1)
    noise = math.sqrt(2) * beside.clamp_max(0).norm(dim=axes)  # by its negative half, to which no object adds
    allowed = _OUTSIDE * y.abs().sum(axes) + _CHANCE * noise
    return bool((beside.sum(axes) > allowed).any())


class StandardFrame(Solver):
    """Runs a solver on a coarser scan that is turned to a fixed direction, and turns its image back.

    With a short arc, the streaks then always run the same way, and a network need not learn every direction. The
    result lies on the operator's own grid. It takes parallel and fan beams. Emission data are corrected and
    rebinned first, as for ``FBP``.

    Args:
        solver: Any solver that needs no guide.
        size, spacing: Its grid has ``size`` × ``size`` pixels of this many mm, and must hold the object at any turn:
            a wider one is refused. Bins are averaged to match the pixels.
        view_step: Views within this many radians are averaged.
        correction: The data first go through the polynomial with these coefficients, the constant one first, as to
            undo beam hardening.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(torch.linspace(1, 2, 60), 91), dr.Grid((64, 64)))
        >>> dr.learning.StandardFrame(dr.SIRT(5), size=16, spacing=4.0)(A(torch.ones(64, 64)), A).shape
        torch.Size([64, 64])
    """

    def __init__(
        self,
        solver: Solver,
        size: int,
        spacing: float,
        view_step: float = math.radians(1),
        correction: Sequence[float] = (0.0, 1.0),
    ) -> None:
        super().__init__()
        if not isinstance(solver, Solver):
            raise TypeError(f"solver must be a solver, got {type(solver).__name__}")
        if uses_guide(solver):
            raise ValueError("StandardFrame cannot turn a guide with the scan; give it a solver that takes none")
        if not isinstance(correction, Sized) or len(correction) < 2:
            raise ValueError(f"correction must list two or more coefficients, such as [0, 1], got {correction!r}")
        self.solver, self.size = solver, _checks.integer("size", size, 2, _checks.LONGEST)
        self.spacing, self.view_step = _checks.positive("spacing", spacing), _checks.positive("view_step", view_step)
        self.correction = [_checks.number("each coefficient of correction", value) for value in correction]

    def check(self, problem: Problem) -> None:
        check_whole("StandardFrame", problem)

    @eagerly  # it builds an operator
    def solve(self, problem: Problem) -> Tensor:
        beams: list[Any] = []

        def invert(y: Tensor, geometry: Any, grid: Grid) -> Tensor:
            if geometry is None or central_beam(geometry) is not geometry or y.is_complex():
                raise ValueError(_NO_BEAM)
            key = ("standard frame", grid, self.size, self.spacing, self.view_step)
            beams.append(geometry)
            return self._solve_beam(y, geometry, grid, kept(geometry, key, y, lambda: self._plan(geometry, grid, y)))

        x = problem.A.analytic_inverse(problem.net, invert)
        if not beams:  # the operator has an inverse of its own
            raise ValueError(_NO_BEAM)
        return x

    def _solve_beam(self, y: Tensor, beam: Any, grid: Grid, plan: _Plan) -> Tensor:
        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in learned_tensors(beam).values()):
            raise ValueError(
                "StandardFrame gives no gradient for the geometry; learn that with its solver alone, and then call "
                "A.requires_grad_(False) or use torch.no_grad()"
            )
        with exact(y):
            coarse = plan.views @ self._corrected(y) @ plan.bins.T
        if _checks.checkable(coarse) and _spills(coarse.detach(), plan.misses):
            raise ValueError(
                f"the object is wider than StandardFrame's {self.size * self.spacing:.4g} mm; raise its size or "
                "spacing, check the scan's pixel size, or use a model that was trained for this scanner"
            )
        # Corrected data are no longer counts, and noise takes some below zero.
        x = self.solver(coarse.clamp_min(0) if multiplies(self.solver) else coarse, plan.A)

        flat = x.reshape(-1, *plan.A.domain_shape)
        turned = sampled(flat, plan.places, "bicubic")
        # Cubic interpolation overshoots at edges, which would break the solver's bounds.
        low, high = (extreme(flat.detach(), (-2, -1), keepdim=True) for extreme in (torch.amin, torch.amax))
        return turned.clamp(low.clamp_max(0), high).reshape(*x.shape[:-2], *grid.shape)

    def _corrected(self, y: Tensor) -> Tensor:
        result = torch.zeros_like(y)
        for coefficient in reversed(self.correction):
            result = result * y + coefficient
        return result

    def _plan(self, beam: Any, grid: Grid, like: Tensor) -> _Plan:
        _checks.fits_memory(f"a frame of size {self.size}", like.element_size() * self.size**2, "lower its size")
        coarse = coarsened(beam, self.spacing, self.view_step)
        y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
        cos, sin = math.cos(coarse.turn), math.sin(coarse.turn)
        rightward, downward = x * cos + y * sin, x * sin - y * cos
        places = torch.stack([rightward, downward], -1) / (self.size * self.spacing / 2)
        A = projector(coarse.beam, Grid((self.size, self.size), self.spacing))
        misses = A(like.new_ones(A.domain_shape)) == 0
        return _Plan(A, match(coarse.views, like), match(coarse.bins, like), misses, match(places, like))
