"""Judging a reconstruction by data that it did not see."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from diffrecon import _checks
from diffrecon._tensors import Array, Seed, generator, precise, safe_divide, square
from diffrecon.geometry._base import Orbit
from diffrecon.operators import MRI, LinearOperator
from diffrecon.priors._guide import GivenGuide
from diffrecon.solvers import IterativeSolver, PoissonSolver, Problem, Solver, TransmissionML
from diffrecon.solvers._analytic import AnalyticSolver
from diffrecon.solvers._base import if_given
from diffrecon.solvers._filters import ramp_filter
from diffrecon.solvers._problem import check_binned, pose

_MOST_SETTINGS = 6


def _thins(solver: Solver, y: Tensor) -> bool:
    """Whether the data are emission counts, each of which can go to either part."""
    emission = any(isinstance(part, (PoissonSolver, AnalyticSolver)) for part in solver.modules())
    return emission and not y.is_complex() and bool(((y == y.round()) & (y >= 0)).all())


def _has_sinogram(A: LinearOperator) -> bool:
    geometry = next((part.geometry for part in A.modules() if hasattr(part, "geometry")), None)
    return isinstance(geometry, Orbit) and geometry._windows() is None


def _ramp_error(x: Tensor, held: Problem) -> Tensor:
    """The relative squared error, with the ramp weighing it as the image would and not mostly by its smooth part."""
    error, size = (
        held.data_sum(t * ramp_filter(t, 1.0, "ramp", 1.0, 0)) for t in (precise(held.expected(x) - held.y), held.y)
    )
    return safe_divide(error, size)


def _split_views(
    whole: Problem, fraction: float, random: torch.Generator | None
) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    phase = float(torch.rand((), generator=random, device=whole.y.device))
    chosen = (torch.arange(whole.A.range_shape[0] + 1, device="cpu") * fraction + phase).floor().diff() > 0
    kept, held = (whole._part(views.nonzero()[:, 0]) for views in (~chosen, chosen))

    return kept, lambda x: _ramp_error(x, held)


def split(
    solver: Solver, whole: Problem, fraction: float, seed: Seed, stopping: bool = False
) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    """The problem to solve, and each sample's loss on the ``fraction`` of the data that it lacks."""
    y, A, background = whole.y, whole.A, whole.background
    fraction, random = _checks.number("fraction", fraction, 0, 1), generator(seed, y.device)
    if _thins(solver, y):
        part = torch.binomial(y.detach(), torch.full_like(y, fraction), random)
        kept, held = (
            Problem(counts, p * A, None if background is None else p * background)
            for counts, p in ((y - part, 1 - fraction), (part, fraction))
        )

        def likelihood(x: Tensor) -> Tensor:
            # One count on a ray that the image leaves dark must not outweigh all others.
            floor = 1e-3 * held.per_image(safe_divide(held.data_sum(part), held.image_sum(held.sensitivity)))
            return -held.log_likelihood(x.clamp_min(0) + floor) / held.data_sum(part).clamp_min(1)

        return kept, (lambda x: _ramp_error(x, held)) if stopping and _has_sinogram(A) else likelihood
    check_binned("holding out rays", whole)
    if isinstance(solver, AnalyticSolver):
        raise ValueError(
            f"{type(solver).__name__} needs every ray, so none can be held out; use an iterative solver such as CGLS"
        )
    if _has_sinogram(A) and A.range_shape[0] * fraction >= 2 and not isinstance(solver, TransmissionML):
        return _split_views(whole, fraction, random)
    shape = A.range_shape[isinstance(A, MRI) :]  # a sample of k-space goes with all its coils
    mask = (torch.rand(shape, generator=random, device=y.device) < fraction).to(y.real)
    if isinstance(solver, TransmissionML):
        rest = Problem(y, mask * A, background)
        return Problem(y, (1 - mask) * A, background), lambda x: -solver._log_likelihood(x, rest) / rest.data_sum(y)

    def misfit(x: Tensor) -> Tensor:
        return safe_divide(
            whole.data_sum(mask * square(precise(whole.expected(x) - y))), whole.data_sum(mask * square(y))
        )

    return Problem(y * (1 - mask), (1 - mask) * A, None if background is None else background * (1 - mask)), misfit


def held_out_loss(
    solver: Solver,
    y: Array,
    A: LinearOperator,
    background: Array | float | None = None,
    fraction: float = 0.2,
    seed: Seed = None,
    guide: GivenGuide = None,
) -> Tensor:
    """Reconstruct from part of the data, and score each sample's prediction of the rest. It is differentiable.

    Whole counts for an emission solver are split by binomial thinning, which gives two independent scans, and the loss
    is the negative log-likelihood per count. Other data lose a ``fraction`` of their rays, as whole views where the
    scanner has them, and the loss is the relative squared error on those.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.held_out_loss(dr.MLEM(5), torch.poisson(A(torch.ones(3, 16, 16))), A, seed=0).shape
        torch.Size([3])
    """
    kept, loss = split(solver, pose(y, A, background), fraction, seed)
    return loss(solver(kept.y, kept.A, background=kept.background, **if_given(guide=guide)))


@torch.no_grad()
def tune(
    solver: Solver,
    y: Array,
    A: LinearOperator,
    background: Array | float | None = None,
    fraction: float = 0.2,
    seed: Seed = 0,
    trials: int = 40,
    progress: bool = False,
    guide: GivenGuide = None,
) -> Any:
    """A copy of the solver, fitted to this scan by ``held_out_loss``, without any ground truth.

    Its ``Learned`` settings, such as a prior's weight and scale, are searched by Nelder and Mead's method in about
    ``trials`` reconstructions. If it has none, its ``iterations`` are cut to the best number. For a sinogram that
    choice goes by the ramp-weighted error, since the likelihood hardly sees fine noise and stops too late.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> y = dr.simulation.poisson_noise(A(dr.phantoms.dutta_2().rasterize(A.grid)), seed=0)
        >>> dr.learning.tune(dr.MLEM(200), y, A).iterations < 50
        True
    """
    from scipy.optimize import minimize

    solver = copy.deepcopy(solver)
    settings = [p for p in solver.parameters() if p.requires_grad]
    kept, loss = split(solver, pose(y, A, background), fraction, seed, stopping=not settings)
    if not settings:
        if not isinstance(solver, IterativeSolver):
            raise ValueError(f"{type(solver).__name__} has nothing to tune; give it a dr.Learned setting")
        losses = torch.stack(
            [
                loss(x).mean()
                for x in solver.iterate(kept.y, kept.A, background=kept.background, **if_given(guide=guide))
            ]
        )
        solver.iterations = int(losses.argmin()) + 1
        return solver
    start = nn.utils.parameters_to_vector(settings).cpu().double().numpy()
    if len(start) > _MOST_SETTINGS:
        raise ValueError(
            f"tune searches up to {_MOST_SETTINGS} settings, got {len(start)}; use dr.learning.train with "
            "loss='held-out'"
        )

    def score(values: Any) -> float:
        nn.utils.vector_to_parameters(settings[0].new_tensor(values), settings)
        bar.update()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a trial may well be too strong
            return float(
                loss(solver(kept.y, kept.A, background=kept.background, **if_given(guide=guide)))
                .mean()
                .nan_to_num(np.inf)
            )

    simplex = np.vstack([start, start + 1.5 * np.eye(len(start))])
    options = {"maxfev": _checks.integer("trials", trials), "initial_simplex": simplex, "xatol": 0.1, "fatol": np.inf}
    with tqdm(total=trials, desc="tuning", disable=not progress) as bar:
        best = minimize(score, start, method="Nelder-Mead", options=options).x
    for setting, values in zip(settings, settings[0].new_tensor(best).split([p.numel() for p in settings])):
        setting.data = values.view_as(setting).clone()
    return solver
