"""Dividing a scan into a part to reconstruct and a part by which to judge that."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Seed, generator, precise, safe_divide, scrambled, square
from diffrecon.learning.losses.base import drawn
from diffrecon.learning.losses.metric import energy, has_views, mask_shape, relative
from diffrecon.learning.losses.noise import are_counts
from diffrecon.solvers import (
    AnalyticSolver,
    PoissonSolver,
    Problem,
    Solver,
    TransmissionML,
    check_binned,
    mean_activity,
    multiplies,
    part_of,
    transmission_likelihood,
)

Split = tuple[Problem, Callable[..., Tensor]]

_FEWEST_VIEWS = 2  # held out; one alone says too little, so single rays are drawn instead
_DARK = 1e-3  # of the mean activity, so that one count on a ray that the image leaves dark does not outweigh all others
_STRONG = 1e-3  # of the energy of k-space, in one sample
_NUDGE = 0.3  # of the noise: small enough to act linearly, and far above rounding


def _has_formula(solver: Solver) -> bool:
    return any(isinstance(part, AnalyticSolver) for part in solver.modules())


def _thins(solver: Solver, y: Tensor) -> bool:
    """Whether the data are emission counts, each of which can go to either part."""
    emission = any(isinstance(part, (PoissonSolver, AnalyticSolver)) for part in solver.modules())
    return emission and are_counts(y)


def _ramp_error(x: Tensor, held: Problem) -> Tensor:
    return relative(energy(precise(held.expected(x) - held.y), held), held)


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
        rate = safe_divide(energy(held.A(x), held), held.image_sum(square(x)))
        missed = rate * held.image_sum(square(noise)) - energy(held.A(noise), held)
        return relative(missed.clamp_min(0), held)


def thinned(whole: Problem, fraction: float, random: torch.Generator | None) -> tuple[Problem, Problem]:
    """Binomial thinning, which gives two independent scans. The second has this ``fraction`` of the dose."""

    def scan(counts: Tensor, share: float) -> Problem:
        background = None if whole.background is None else share * whole.background
        return Problem(counts, share * whole.A, background, whole.guide, whole.weights)

    part = torch.binomial(whole.y.detach(), torch.full_like(whole.y, fraction), random)
    return scan(whole.y - part, 1 - fraction), scan(part, fraction)


def _split_counts(whole: Problem, fraction: float, random: torch.Generator | None, by_ramp: bool) -> Split:
    kept, held = thinned(whole, fraction, random)

    def likelihood(x: Tensor) -> Tensor:
        floor = _DARK * held.per_image(mean_activity(held))
        return -held.log_likelihood(x.clamp_min(0) + floor) / held.data_sum(held.y).clamp_min(1)

    return kept, (lambda x: _ramp_error(x, held)) if by_ramp else likelihood


def _split_views(whole: Problem, fraction: float, random: torch.Generator | None) -> Split:
    """Evenly spaced views, from a random first one."""
    phase = drawn(random)
    chosen = (torch.arange(whole.A.range_shape[0] + 1, device="cpu") * fraction + phase).floor().diff() > 0
    kept, held = (part_of(whole, views.nonzero()[:, 0]) for views in (~chosen, chosen))
    return kept, HeldViews(held, kept)


def _split_rays(solver: Solver, whole: Problem, fraction: float, random: torch.Generator | None) -> Split:
    y, A, background, weights = whole.y, whole.A, whole.background, whole.weights
    shape = A.range_shape if has_views(A) else mask_shape(A)
    draws = torch.rand(shape, generator=random, device=y.device)
    held = ((draws < fraction) | (draws == draws.min())) & (draws < draws.max())  # neither part may be empty
    if _has_formula(solver):  # whose image would lose its level with the middle of k-space
        power = square(y).reshape(-1, *A.range_shape).sum(0).sum_to_size(shape)
        held = held & (power < _STRONG * power.sum())
    held = held.to(y.real)
    kept = 1 - held
    if isinstance(solver, TransmissionML):
        rest = Problem(y, held * A, background)
        seen = Problem(y, kept * A, background, whole.guide)
        return seen, lambda x: -transmission_likelihood(solver, x, rest) / rest.data_sum(y)

    def misfit(x: Tensor) -> Tensor:
        error = whole.data_sum(whole.weighted(held) * square(precise(whole.expected(x) - y)))
        return safe_divide(error, whole.data_sum(whole.weighted(held) * square(y)))

    return Problem(kept * y, kept * A, None if background is None else kept * background, whole.guide, weights), misfit


def split(solver: Solver, whole: Problem, fraction: float, seed: Seed, stopping: bool = False) -> Split:
    """The problem to solve, and each sample's loss on the ``fraction`` of the data that it lacks."""
    fraction, random = _checks.number("fraction", fraction, 0, 1), generator(seed, whole.y.device)
    if whole.weights is None and _thins(solver, whole.y):
        is_signed = not multiplies(solver)  # and so its image has no likelihood
        return _split_counts(whole, fraction, random, by_ramp=(stopping or is_signed) and has_views(whole.A))
    check_binned("holding out rays", whole)
    views = whole.A.range_shape[0]
    if _has_formula(solver) and not whole.y.is_complex():
        return _split_views(whole, max(fraction, 1 / views), random)  # a formula needs all rays of a view
    if isinstance(solver, AnalyticSolver):
        raise ValueError(
            f"{type(solver).__name__} is not held to the samples of k-space that it sees, so others cannot judge it; "
            "use an iterative solver, or the loss 'recorrupted' or 'equivariant'"
        )
    if has_views(whole.A) and views * fraction >= _FEWEST_VIEWS and not isinstance(solver, TransmissionML):
        return _split_views(whole, fraction, random)
    return _split_rays(solver, whole, fraction, random)
