"""Activity and attenuation together, from time-of-flight PET."""

import itertools
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from diffrecon import _checks
from diffrecon._modules import walk
from diffrecon._settings import Field, Real, Setting
from diffrecon._tensors import Array, as_tensor, match, safe_divide, significant, smoothed
from diffrecon.operators import HIGHEST, LinearOperator, Warp, eagerly, line_integrals, timed_projector
from diffrecon.priors import GivenGuide, Prior, level
from diffrecon.solvers.core.loop import LoopOptions, select
from diffrecon.solvers.core.problem import Problem, check_binned, with_background
from diffrecon.solvers.em.base import PoissonSolver, em_update, mean_activity, seen_pixels
from diffrecon.solvers.em.few_counts import merged_counts
from diffrecon.solvers.em.mapem import positive_root
from diffrecon.solvers.em.merging import updates
from diffrecon.solvers.em.penalized import check_prior

WATER = 0.0096  # per mm, at 511 keV
_OUTLINE_STEPS, _OUTLINE_BLUR = 12, 0.8  # of EM without attenuation, and in pixels: enough to show the body's edge
_IN_BODY = 0.1  # of that image's typical value, or of water's attenuation, at least
_PLAUSIBLE = (0.15, 2.0)  # a body's mean attenuation over water's, from less than lung to more than bone
_SKIN = 5  # pixels across the square in which the edge is compared with the tissue beside it


class _Bare(NamedTuple):
    """Some views, without their attenuation."""

    problem: Problem
    lines: LinearOperator
    lengths: Tensor  # of each line within the body
    subsets: int  # how many such sets of views make the scan


class MLAA(PoissonSolver):
    """Maximum likelihood for activity and attenuation: an EM step on the one, and transmission steps on the other.

    Rezaei et al., IEEE Trans. Med. Imaging 31, 2224 (2012). A call gives the activity, and ``joint`` both. The data
    determine them only up to a factor on the activity (Defrise, Rezaei and Nuyts, Phys. Med. Biol. 57, 885, 2012), so
    give ``total`` or ``region``. The attenuation starts as the operator's map, or else as water; with neither argument,
    such a map must set the scale. The attenuation is sought within that map's matter and the outline of the activity,
    so a bed must be in the map or in the normalisation.

    Args:
        iterations: Passes over all subsets.
        subsets: As for ``OSEM``.
        total: The sum of the activity image, or one for each sample.
        region: A mask of tissue whose mean attenuation is known.
        region_attenuation: That mean, per mm. By default water's.
        steps: How many attenuation steps follow each activity step. They need no time of flight, and so cost little.
        prior: On the activity. See ``dr.priors``.
        attenuation_prior: On the attenuation, so its scale is per mm.
        options: As for ``IterativeSolver``.

    Example:
        >>> grid = dr.Grid((16, 16), 10.0)
        >>> A = dr.projector(dr.PETScanner(64, 150, tof=dr.TOF(9, 20.0, 30.0)), grid)
        >>> x = dr.phantoms.Phantom([dr.phantoms.Ellipse((0, 0), 0.8)]).rasterize(grid)
        >>> activity, mu = dr.MLAA(30, 4, total=x.sum()).joint(A.replace(attenuation=0.008 * x)(x), A)
        >>> mu[6:10, 6:10].mean().round(decimals=3)
        tensor(0.0080)
    """

    _restarts = False  # it also holds the attenuation

    def __init__(
        self,
        iterations: int,
        subsets: int = 1,
        *,
        total: Real | Array | None = None,
        region: Array | None = None,
        region_attenuation: Real = WATER,
        steps: int = 3,
        prior: Prior | None = None,
        attenuation_prior: Prior | None = None,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        if self.gradient == "implicit":
            raise ValueError("MLAA's attenuation has no implicit gradient; use gradient='checkpoint'")
        if total is not None and region is not None:
            raise ValueError("total and region each fix the scale; give one of them")
        if region is None and (not isinstance(region_attenuation, float) or region_attenuation != WATER):
            raise ValueError("region_attenuation is that of a region; give region too, or leave it out")
        self.subsets, self.steps = _checks.integer("subsets", subsets), _checks.integer("steps", steps)
        self.total = None if total is None else Field("total", total)
        self.region = None if region is None else Field("region", _checked_region(region), closed=True)
        self.region_attenuation = Setting("region_attenuation", region_attenuation, high=HIGHEST)
        self.prior = None if prior is None else check_prior(prior)
        self.attenuation_prior = None if attenuation_prior is None else check_prior(attenuation_prior)

    def joint(
        self,
        y: Array,
        A: LinearOperator,
        init: Array | None = None,
        background: Array | float | None = None,
        guide: GivenGuide = None,
    ) -> tuple[Tensor, Tensor]:
        """The activity, and the attenuation per mm. Arguments as for a call."""
        images = self.iterate(y, A, init, background, guide)
        while True:
            try:
                next(images)
            except StopIteration as end:
                return end.value[0], end.value[1]

    @eagerly
    def check(self, problem: Problem) -> None:
        check_binned("MLAA", problem)
        super().check(problem)
        if timed_projector(problem.A) is None:
            raise ValueError("MLAA needs one PET scan with time of flight; for others, use OSEM with a known map")
        if any(isinstance(part, Warp) for part in walk(problem.A)):
            raise ValueError("MLAA cannot move its map with a Warp; solve each gate by itself, or use OSEM")
        if self.region is not None:
            _checks.trailing_shape("region", self.region(problem.y, ()), problem.A.domain_shape)
        elif self.total is None and not getattr(_given_map(problem), "ndim", 0):
            raise ValueError(
                "the data leave the scale of MLAA's images open; give total or region, or an operator with a rough "
                "attenuation map to start from"
            )
        if self.total is not None:
            _checks.batches({"y": problem.batch_shape, "total": self.total(problem.y, ()).shape})
        problem.subsets(self.subsets)

    @eagerly
    def start(self, x: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        given, outline = _given_map(problem), _outline(problem, self.subsets)
        mu = x.new_full((), WATER) if given is None else match(given, x).clamp_min(0)
        x, mu = torch.broadcast_tensors(super().start(x, problem), mu if mu.ndim else mu * outline)
        body = (outline | (mu > _IN_BODY * WATER)).to(x)
        if self.region is not None and _checks.checkable(body):
            inside = problem.image_sum(self.region(body, problem.A.domain_shape) * body) > 0
            if (~inside & (problem.image_sum(body) > 0)).any():
                raise ValueError("MLAA's region lies outside the body, so it fixes no scale; move it, or give total")
        return x, mu, body

    @eagerly
    def step(self, state: tuple[Tensor, Tensor, Tensor], problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
        x, mu, body = state
        counts: Any = merged_counts(problem, self.subsets)
        first, *others = [counts] if isinstance(counts, int) else counts.unique().tolist()
        x, mu = self._pass(*state, first, problem)
        for count in others:  # its steps do not come apart by sample, so each number of subsets takes the whole batch
            x, mu = select(
                counts.expand(x.shape[: -problem.ndim]) == count, self._pass(*state, count, problem), (x, mu)
            )
        if self.total is not None and problem.iteration == self.iterations - 1:
            _warn_of_a_wrong_total(mu, body, problem)
        return x, mu, body

    def _pass(self, x: Tensor, mu: Tensor, body: Tensor, count: int, problem: Problem) -> tuple[Tensor, Tensor]:
        """An iteration's updates, on ``count`` merged subsets."""
        bares = problem.once(("bare", count), lambda: [_bare(part, body, count) for part in problem.subsets(count)])
        for bare in bares * (self.subsets // count):
            x = self._activity_step(x, _survival(mu, bare), bare, problem)
            if self.total is not None:
                x = x * problem.per_image(safe_divide(self.total(x, ()), problem.image_sum(x)))
            unattenuated = bare.problem.A(x)
            for _ in range(self.steps):
                mu = torch.lerp(mu, self._attenuation_step(mu, unattenuated, bare, problem.iteration), body)
            if self.region is not None:
                mu = mu * problem.per_image(self._region_factor(mu, problem))
        return x, mu

    def objective(self, x: Tensor, problem: Problem) -> None:
        """None, since the likelihood also depends on the attenuation, which ``x`` does not hold."""

    def _activity_step(self, x: Tensor, survival: Tensor, bare: _Bare, whole: Problem) -> Tensor:
        part = bare.problem
        ratio = safe_divide(part.y, with_background(survival * part.A(x), part), part.data_ndim)
        ratios, sensitivity = part.A.H(torch.stack([survival * ratio, survival.expand_as(ratio)]))
        if self.prior is None:
            return torch.where(significant(sensitivity, part.ndim), x * safe_divide(ratios, sensitivity), x)
        slope, curvature = self.prior.gradient_and_curvature(x, whole.iteration, whole.ndim)
        new = positive_root(curvature, bare.subsets * sensitivity + slope - curvature * x, bare.subsets * x * ratios)
        return new * seen_pixels(whole)

    def _attenuation_step(self, mu: Tensor, unattenuated: Tensor, bare: _Bare, iteration: int) -> Tensor:
        """MLTR (Nuyts et al., Phys. Med. Biol. 43, 729, 1998), with the unattenuated counts as the blank scan."""
        part, trues = bare.problem, _survival(mu, bare) * unattenuated
        share = safe_divide(trues, with_background(trues, part))
        predicted, measured = (share * trues).sum(-1), (share * part.y).sum(-1)
        per_line = [trues.sum(-1) - measured, bare.lengths * torch.maximum(predicted, measured)]
        ascent, curvature = bare.subsets * bare.lines.H(torch.stack(per_line))
        if self.attenuation_prior is not None:
            slope, stiffness = self.attenuation_prior.gradient_and_curvature(mu, iteration, part.ndim)
            ascent, curvature = ascent - slope, curvature + stiffness
        return (mu + safe_divide(ascent, curvature, part.ndim)).clamp_min(0)

    def _region_factor(self, mu: Tensor, problem: Problem) -> Tensor:
        assert self.region is not None
        region = self.region(mu, problem.A.domain_shape)
        found = problem.image_sum(region * mu)
        wanted = self.region_attenuation(problem.iteration) * problem.image_sum(region)
        return torch.where(found > 0, safe_divide(wanted, found), 1)


def _given_map(problem: Problem) -> Tensor | None:
    return getattr(timed_projector(problem.A), "attenuation", None)


def _checked_region(region: Array) -> Tensor:
    mask = as_tensor("region", region)
    if mask.ndim < 2 or (_checks.checkable(mask) and not mask.any()):
        raise ValueError("region must be a mask on the image's grid that holds some pixels")
    return mask


def _warn_of_a_wrong_total(mu: Tensor, body: Tensor, problem: Problem) -> None:
    mean = safe_divide(problem.image_sum(mu * body), problem.image_sum(body)) / WATER
    problem.warn(
        (mean < _PLAUSIBLE[0]) | (mean > _PLAUSIBLE[1]),
        "MLAA found an attenuation far from tissue's; total must be the image's sum, and not the counts'",
    )


def _survival(mu: Tensor, bare: _Bare) -> Tensor:
    return torch.exp(-bare.lines(mu))[..., None]


def _bare(part: Problem, body: Tensor, subsets: int) -> _Bare:
    projector: Any = timed_projector(part.A)
    A = part.A if projector.attenuation is None else part.A.replace(attenuation=None)
    lines = line_integrals(projector)
    return _Bare(Problem(part.y, A, part.background), lines, lines(body), subsets)


@torch.no_grad()
def _outline(problem: Problem, subsets: int) -> Tensor:
    """What lies between active pixels along its row and along its column, so also lungs and cold organs.

    The edge is where the activity has half the value beside it. A wider outline would draw attenuation out of the body.
    """
    x = problem.per_image(mean_activity(problem)) * seen_pixels(problem)
    for update in itertools.islice(itertools.cycle(updates(problem, subsets)), _OUTLINE_STEPS):
        x = em_update(x, update)
    x = smoothed(x, problem.ndim, _OUTLINE_BLUR)
    x = x / level(x, problem.ndim, "typical")
    beside = max_pool2d(x.reshape(-1, *x.shape[-2:]), _SKIN, 1, _SKIN // 2).view(x.shape)
    active = (x > (beside.clamp_max(1) / 2).clamp_min(_IN_BODY)).to(x)
    sides = [(active.cumsum(axis) > 0) & (active.flip(axis).cumsum(axis).flip(axis) > 0) for axis in (-1, -2)]
    return sides[0] & sides[1]
