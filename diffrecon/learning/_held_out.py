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
from diffrecon.operators import LinearOperator
from diffrecon.priors._guide import GivenGuide
from diffrecon.solvers import IterativeSolver, PoissonSolver, Problem, Solver, TransmissionML
from diffrecon.solvers._analytic import AnalyticSolver
from diffrecon.solvers._base import if_given
from diffrecon.solvers._filters import ramp_filter
from diffrecon.solvers._poisson import mean_activity
from diffrecon.solvers._problem import check_binned, part_of, pose
from diffrecon.solvers._transmission import transmission_likelihood

Split = tuple[Problem, Callable[[Tensor], Tensor]]

_MOST_SETTINGS = 6  # beyond which a simplex search needs hundreds of reconstructions
_FEWEST_VIEWS = 2  # held out; one alone says too little, so single rays are drawn instead
_DARK = 1e-3  # of the mean activity, so that one count on a ray that the image leaves dark does not outweigh all others
_FIRST_STEP, _CLOSE_ENOUGH = 1.5, 0.1  # in the settings' logarithms: a factor of 4.5, and 10 %


def _thins(solver: Solver, y: Tensor) -> bool:
    """Whether the data are emission counts, each of which can go to either part."""
    emission = any(isinstance(part, (PoissonSolver, AnalyticSolver)) for part in solver.modules())
    return emission and not y.is_complex() and bool(((y == y.round()) & (y >= 0)).all())


def _has_views(A: LinearOperator) -> bool:
    """Whether the operator wants whole views held out."""
    views, *others = _mask_shape(A)
    return bool(others) and views == A.range_shape[0] and set(others) == {1} and (views, *others) != A.range_shape


def _mask_shape(A: LinearOperator) -> tuple[int, ...]:
    shape = tuple(A.held_out_shape())
    if len(shape) != len(A.range_shape) or any(size not in (1, full) for size, full in zip(shape, A.range_shape)):
        raise ValueError(f"held_out_shape() must be {A.range_shape} with some sizes set to 1, got {shape}")
    return shape


def _ramp_error(x: Tensor, held: Problem) -> Tensor:
    """The relative squared error, with the ramp weighing it as the image would and not mostly by its smooth part."""

    def weighed(values: Tensor) -> Tensor:
        return held.data_sum(values * ramp_filter(values, 1.0, "ramp", 1.0, 0))

    error = precise(held.expected(x) - held.y)
    if error.is_complex():
        return safe_divide(held.data_sum(square(error)), held.data_sum(square(held.y)))
    return safe_divide(weighed(error), weighed(held.y))


def _split_counts(whole: Problem, fraction: float, random: torch.Generator | None, by_ramp: bool) -> Split:
    """Binomial thinning, which gives two independent scans."""

    def scan(counts: Tensor, share: float) -> Problem:
        return Problem(counts, share * whole.A, None if whole.background is None else share * whole.background)

    part = torch.binomial(whole.y.detach(), torch.full_like(whole.y, fraction), random)
    kept, held = scan(whole.y - part, 1 - fraction), scan(part, fraction)

    def likelihood(x: Tensor) -> Tensor:
        floor = _DARK * held.per_image(mean_activity(held))
        return -held.log_likelihood(x.clamp_min(0) + floor) / held.data_sum(part).clamp_min(1)

    return kept, (lambda x: _ramp_error(x, held)) if by_ramp else likelihood


def _split_views(whole: Problem, fraction: float, random: torch.Generator | None) -> Split:
    """Evenly spaced views, from a random first one."""
    phase = float(torch.rand((), generator=random, device=whole.y.device))
    chosen = (torch.arange(whole.A.range_shape[0] + 1, device="cpu") * fraction + phase).floor().diff() > 0
    kept, held = (part_of(whole, views.nonzero()[:, 0]) for views in (~chosen, chosen))
    return kept, lambda x: _ramp_error(x, held)


def _split_rays(solver: Solver, whole: Problem, fraction: float, random: torch.Generator | None) -> Split:
    y, A, background = whole.y, whole.A, whole.background
    shape = A.range_shape if _has_views(A) else _mask_shape(A)
    draws = torch.rand(shape, generator=random, device=y.device)
    held = ((draws < fraction) | (draws == draws.min())) & (draws < draws.max())  # neither part may be empty
    held = held.to(y.real)
    kept = 1 - held
    if isinstance(solver, TransmissionML):
        rest = Problem(y, held * A, background)
        return Problem(y, kept * A, background), lambda x: -transmission_likelihood(solver, x, rest) / rest.data_sum(y)

    def misfit(x: Tensor) -> Tensor:
        error = whole.data_sum(held * square(precise(whole.expected(x) - y)))
        return safe_divide(error, whole.data_sum(held * square(y)))

    return Problem(kept * y, kept * A, None if background is None else kept * background), misfit


def split(solver: Solver, whole: Problem, fraction: float, seed: Seed, stopping: bool = False) -> Split:
    """The problem to solve, and each sample's loss on the ``fraction`` of the data that it lacks."""
    fraction, random = _checks.number("fraction", fraction, 0, 1), generator(seed, whole.y.device)
    if _thins(solver, whole.y):
        return _split_counts(whole, fraction, random, by_ramp=stopping and _has_views(whole.A))
    check_binned("holding out rays", whole)
    if isinstance(solver, AnalyticSolver):
        raise ValueError(
            f"{type(solver).__name__} needs every ray, so none can be held out; use an iterative solver such as CGLS"
        )
    enough_views = whole.A.range_shape[0] * fraction >= _FEWEST_VIEWS
    if _has_views(whole.A) and enough_views and not isinstance(solver, TransmissionML):
        return _split_views(whole, fraction, random)
    return _split_rays(solver, whole, fraction, random)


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
    arguments = {"background": kept.background, **if_given(guide=guide)}
    if not settings:
        if not isinstance(solver, IterativeSolver):
            raise ValueError(f"{type(solver).__name__} has nothing to tune; give it a dr.Learned setting")
        images = solver.iterate(kept.y, kept.A, **arguments)
        losses = torch.stack([loss(x).mean() for x in images])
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
            return float(loss(solver(kept.y, kept.A, **arguments)).mean().nan_to_num(np.inf))

    options = {
        "maxfev": _checks.integer("trials", trials),
        "initial_simplex": np.vstack([start, start + _FIRST_STEP * np.eye(len(start))]),
        "xatol": _CLOSE_ENOUGH,
        "fatol": np.inf,
    }
    with tqdm(total=trials, desc="tuning", disable=not progress) as bar:
        best = minimize(score, start, method="Nelder-Mead", options=options).x
    for setting, values in zip(settings, settings[0].new_tensor(best).split([p.numel() for p in settings])):
        setting.data = values.view_as(setting).clone()
    return solver
