"""Judging a reconstruction by data that it did not see."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, Seed, generator, precise, safe_divide, scrambled, square
from diffrecon.operators import LinearOperator
from diffrecon.priors import GivenGuide
from diffrecon.solvers import (
    AnalyticSolver,
    PoissonSolver,
    Problem,
    Solver,
    TransmissionML,
    check_binned,
    check_weights,
    mean_activity,
    part_of,
    pose,
    ramp_filter,
    transmission_likelihood,
    weighing,
)

Split = tuple[Problem, Callable[..., Tensor]]

_FEWEST_VIEWS = 2  # held out; one alone says too little, so single rays are drawn instead
_DARK = 1e-3  # of the mean activity, so that one count on a ray that the image leaves dark does not outweigh all others
_NUDGE = 0.3  # of the noise: small enough to act linearly, and far above rounding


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


def _ramp_energy(values: Tensor, problem: Problem) -> Tensor:
    """The squared norm, with the ramp weighing it as the image would and not mostly by its smooth part."""
    return problem.data_sum(
        square(values) if values.is_complex() else values * ramp_filter(values, 1.0, "ramp", 1.0, 0)
    )


def _ramp_error(x: Tensor, held: Problem) -> Tensor:
    return safe_divide(_ramp_energy(precise(held.expected(x) - held.y), held), _ramp_energy(held.y, held))


class HeldViews:
    """The loss on whole views. If they are few, they miss the noise that lies in streaks along the other views.

    Given a second reconstruction, of ``nudged`` data, it makes up for that.
    """

    def __init__(self, held: Problem, kept: Problem) -> None:
        self.held, self.kept = held, kept

    def __call__(self, x: Tensor, of_nudged: Tensor | None = None) -> Tensor:
        error = _ramp_error(x, self.held)
        return error if of_nudged is None else error + self._unseen(x, of_nudged)

    def nudged(self) -> Tensor:
        """The kept data with a little more noise. Second differences give its size, and with it that of sharp edges."""
        y = self.kept.y
        roughness = torch.cat([y[..., :1], y, y[..., -1:]], -1).diff(n=2) / math.sqrt(6)
        moved = y + _NUDGE * roughness * (scrambled(self.kept.A.range_shape, y) - 0.5).sign()
        return moved if y.is_complex() or y.min() < 0 else moved.clamp_min(0)

    def _unseen(self, x: Tensor, of_nudged: Tensor) -> Tensor:
        """The noise in the image, less that which the held views see, in the units of the loss."""
        held, noise = self.held, (of_nudged - x) / _NUDGE
        rate = safe_divide(_ramp_energy(held.A(x), held), held.image_sum(square(x)))
        missed = rate * held.image_sum(square(noise)) - _ramp_energy(held.A(noise), held)
        return safe_divide(missed.clamp_min(0), _ramp_energy(held.y, held))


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
    return kept, HeldViews(held.whitened, kept)


def _split_rays(solver: Solver, whole: Problem, fraction: float, random: torch.Generator | None) -> Split:
    y, A, background, weights = whole.y, whole.A, whole.background, whole.weights
    shape = A.range_shape if _has_views(A) else _mask_shape(A)
    draws = torch.rand(shape, generator=random, device=y.device)
    held = ((draws < fraction) | (draws == draws.min())) & (draws < draws.max())  # neither part may be empty
    held = held.to(y.real)
    kept = 1 - held
    if isinstance(solver, TransmissionML):
        rest = Problem(y, held * A, background)
        return Problem(y, kept * A, background), lambda x: -transmission_likelihood(solver, x, rest) / rest.data_sum(y)

    def misfit(x: Tensor) -> Tensor:
        error = whole.data_sum(whole.weighted(held) * square(precise(whole.expected(x) - y)))
        return safe_divide(error, whole.data_sum(whole.weighted(held) * square(y)))

    return Problem(kept * y, kept * A, None if background is None else kept * background, weights=weights), misfit


def split(solver: Solver, whole: Problem, fraction: float, seed: Seed, stopping: bool = False) -> Split:
    """The problem to solve, and each sample's loss on the ``fraction`` of the data that it lacks."""
    fraction, random = _checks.number("fraction", fraction, 0, 1), generator(seed, whole.y.device)
    check_weights(solver, whole)
    if whole.weights is None and _thins(solver, whole.y):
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
    weights: Array | float | None = None,
) -> Tensor:
    """Reconstruct from part of the data, and score each sample's prediction of the rest. It is differentiable.

    Whole counts for an emission solver are split by binomial thinning, which gives two independent scans, and the loss
    is the negative log-likelihood per count. Other data lose a ``fraction`` of their rays, as whole views where the
    scanner has them, and the loss is the relative squared error on those.

    Args:
        solver: The method to judge.
        y, A, background, guide, weights: As for a solver's call.
        fraction: The share of the data that is held out.
        seed: For the split: an integer or a ``torch.Generator``. By default, torch's global generator.

    Returns:
        One loss for each sample. Lower is better.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> dr.learning.held_out_loss(dr.MLEM(5), torch.poisson(A(torch.ones(3, 16, 16))), A, seed=0).shape
        torch.Size([3])
    """
    kept, loss = split(solver, pose(y, A, background, weights=weights), fraction, seed)
    return loss(solver(kept.y, kept.A, background=kept.background, guide=guide, **weighing(kept.weights)))
