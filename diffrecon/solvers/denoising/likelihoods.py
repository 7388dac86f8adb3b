"""The data's side of ``Diffusion``: conjugate gradients for Gaussian noise, and EM for counts."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._tensors import root, safe_divide, scrambled, significant, smoothed, square
from diffrecon.operators import image_model
from diffrecon.priors import level
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.core.samples import Samples
from diffrecon.solvers.denoising.noise import excess_misfit
from diffrecon.solvers.em.base import em_step, mean_activity
from diffrecon.solvers.em.counts import are_sparse_counts, dispersion, lattice_sizes
from diffrecon.solvers.em.few_counts import subsets_by_scan
from diffrecon.solvers.em.mapem import positive_root
from diffrecon.solvers.least_squares.cgls import damped_least_squares

_EM_STEPS = 2  # for each step that conjugate gradients would take, as EM is slower
_SUBSETS, _VIEWS_IN_A_SUBSET = 8, 8  # at most, and at least
_IN_OBJECT = 0.1  # of the image's typical value
_FAINT = 0.1  # of the typical datum; keeps the rays that graze the object from outweighing all others
_FLOOR = 1e-3  # of the typical value: EM is slow to raise a pixel from less
# Bright regions vary more than dim ones. This power of the image, blurred over these pixels, did best in validation.
_BRIGHTNESS, _BRIGHTNESS_REACH = 0.3, 1.5
_UNEVEN = (0.2, 3.0)  # the range of the noise's profile


def _probe(problem: Problem) -> Tensor:
    """White noise of unit variance."""
    return (math.sqrt(12) * (scrambled(problem.A.domain_shape, problem.y) - 0.5)).to(problem.y.dtype)


class Likelihood:
    """``noise`` is, for each scan, the deviation of a Gaussian datum, or what one count is worth."""

    _taken_for = ""

    def __init__(self, problem: Problem, steps: int, known_noise: Tensor | None = None) -> None:
        self.problem, self.steps, self.known_noise = problem, steps, known_noise

    def measured(self) -> Tensor:
        """One for the data that depend on the image, and zero in the gaps of a detector or of k-space."""
        return self._response().sign()

    def _response(self) -> Tensor:
        problem = self.problem
        return problem.once("response", lambda: square(problem.A(_probe(problem))).detach())

    def admitted(self, x: Tensor) -> Tensor:
        """Without data there are no units, and so no image."""
        return x * self.problem.per_image(_has_data(self.problem))

    def spread(self, expected: Tensor) -> Tensor | None:
        """The standard deviation of each datum, if it is known."""
        raise NotImplementedError

    @torch.no_grad()
    def warn_of_misfit(self, x: Tensor) -> None:
        problem = self.problem
        if problem.A.lists_events or not _checks.checkable(x):
            return
        expected, measured = problem.expected(x), self.measured()
        spread = self.spread(expected)
        times = excess_misfit(measured * (problem.y - expected), None if spread is None else measured * spread, problem)
        if times is not None:
            _checks.warn(
                f"the image misses the data by {times:.1f} times their noise, so do not trust it; check the geometry, "
                f"the physics and the background, and that the grid holds the whole object{self._taken_for}",
                RuntimeWarning,
            )

    def first_image(self) -> Tensor:
        """A smooth one, from which to read the image's units."""
        return self.problem.once(("first image", type(self)), self._first_image)

    def _first_image(self) -> Tensor:
        raise NotImplementedError

    def profile(self, x: Tensor) -> Tensor | float:
        """How the image's noise varies from place to place, as a smooth factor of about one."""
        return 1.0

    def pixel_noise(self, x: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
        """In units of ``scale``, the deviation that the data would leave a pixel if all others were known."""
        raise NotImplementedError

    def nearest(self, anchor: Tensor, spread: Tensor, start: Tensor, noise: Tensor) -> Tensor:
        """Steps from ``start`` toward the likeliest image under a Gaussian prior of this mean and deviation."""
        raise NotImplementedError


class Gaussian(Likelihood):
    """Its profile is flat, so a scale or a spread is one number for each scan."""

    def _first_image(self) -> Tensor:
        problem = self.problem
        return damped_least_squares(problem.net, problem.y.real.new_zeros(()), self.steps, problem)

    def spread(self, expected: Tensor) -> Tensor | None:
        parts = 2 if expected.is_complex() else 1
        return None if self.known_noise is None else math.sqrt(parts) * self.problem.per_data(self.known_noise)

    def pixel_noise(self, x: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        column = root(problem.data_sum(self._response()) / math.prod(problem.A.domain_shape))
        return safe_divide(problem.per_image(noise), problem.per_image(column) * scale)

    def nearest(self, anchor: Tensor, spread: Tensor, start: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        damping = (noise / problem.image_sum(spread)) ** 2
        residual = problem.y - problem.expected(anchor)
        return anchor + damped_least_squares(residual, damping, self.steps, problem, start - anchor)


def _anchored_em(x: Tensor, ratios: Tensor, sensitivity: Tensor, anchor: Tensor, pull: Tensor) -> Tensor:
    """De Pierro's step, as in ``MAPEM``."""
    return positive_root(pull, sensitivity - pull * anchor, x * ratios)


def _corrected(whole: Tensor, before: Tensor, now: Tensor, sensitivity: Tensor, subsets: int) -> Tensor:
    """Far from the start the correction is stale, so it stays within about a factor of two of the subset's own word."""
    own = subsets * now
    return (whole + own - subsets * before).maximum(own.minimum(whole) / 2).minimum(2 * own + sensitivity)


def _subsets(problem: Problem) -> Tensor:
    """For each scan of counts. One without any takes what the others do."""
    most = max(min(problem.A.range_shape[0] // _VIEWS_IN_A_SUBSET, _SUBSETS), 1)
    return problem.once("bearable", lambda: torch.where(_has_data(problem), subsets_by_scan(problem, most), most))


def _has_data(problem: Problem) -> Tensor:
    return problem.data_sum(problem.y.abs()) > 0


class Poisson(Likelihood):
    known_noise: Tensor
    _taken_for = ". The data were taken for emission counts; if they are not, set noise='gaussian'"

    def __init__(self, problem: Problem, steps: int, known_noise: Tensor) -> None:
        super().__init__(problem, steps, known_noise)
        self.subsets = problem.subsets(int(_subsets(problem).min()) if _checks.readable(problem.y) else 1)

    def _first_image(self) -> Tensor:
        problem = self.problem
        x = problem.per_image(mean_activity(problem)) * significant(problem.sensitivity, problem.ndim)
        for subset in self.subsets * math.ceil(_EM_STEPS * self.steps / len(self.subsets)):
            x = em_step(x, subset)
        return x

    def admitted(self, x: Tensor) -> Tensor:
        return super().admitted(x.clamp_min(0))

    def spread(self, expected: Tensor) -> Tensor:
        return self.problem.per_data(self.known_noise).sqrt() * root(expected)

    def _weights(self, x: Tensor) -> Tensor:
        """With these, sums over the data estimate the Fisher information. Events are a sample of the expected data."""
        expected = self.problem.expected(x)
        inverse = 1 / (expected + _FAINT * level(expected, self.problem.data_ndim, "typical"))
        return safe_divide(inverse * self.problem.y, expected) if self.problem.A.lists_events else inverse

    def profile(self, x: Tensor) -> Tensor:
        problem, ndim = self.problem, self.problem.ndim
        information = smoothed(problem.A.H(self._weights(x)), ndim, _BRIGHTNESS_REACH)
        noise = root(safe_divide(torch.ones_like(x), information, ndim))
        power = (x / problem.per_image(problem._image_unit(x))) ** 2
        usual = safe_divide(problem.image_sum(noise * power), problem.image_sum(power))
        brightness = smoothed(x, ndim, _BRIGHTNESS_REACH) / level(x, ndim, "typical") + _IN_OBJECT
        return safe_divide(noise, problem.per_image(usual)).clamp(*_UNEVEN) * brightness**_BRIGHTNESS

    def pixel_noise(self, x: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        probe = _probe(problem) * (x > _IN_OBJECT * level(x, problem.ndim, "typical"))
        response = problem.A(probe * scale)
        information = problem.data_sum(response * (response * self._weights(x)))
        return problem.per_image(root(safe_divide(noise * problem.image_sum(probe**2), information)))

    def nearest(self, anchor: Tensor, spread: Tensor, start: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        pull = problem.per_image(noise) / spread / spread
        x = start.maximum(_FLOOR * level(start, problem.ndim, "typical"))
        # Each subset only says how much has changed since the start, as in SVRG. Or the last one's noise would stay.
        at_start = [subset.backprojected_ratio(subset.expected(x)) for subset in self.subsets]
        whole = torch.stack(at_start).sum(0)
        x = elementwise(_anchored_em, problem.ndim, x, whole, problem.sensitivity, anchor, pull)
        turns = itertools.cycle(zip(self.subsets, at_start))
        for subset, before in itertools.islice(turns, _EM_STEPS * self.steps - 1):
            now = subset.backprojected_ratio(subset.expected(x))
            ratios = _corrected(whole, before, now, problem.sensitivity, len(self.subsets))
            x = elementwise(_anchored_em, problem.ndim, x, ratios, problem.sensitivity, anchor, pull)
        return x


def _count_sizes(problem: Problem, noise: str | None) -> Tensor:
    """For each scan, what one count is worth, or NaN if its noise is Gaussian. One without data could be either."""
    if not _checks.readable(problem.y):
        if noise is None:
            raise ValueError("the kind of noise cannot be told from data that cannot be read; set Diffusion's noise")
        return dispersion(problem)
    sizes = lattice_sizes(problem)
    if noise is None and (problem.y.is_complex() or image_model(problem.A) == "biquadratic"):
        return sizes * math.nan
    corrected = sizes.isnan() & (are_sparse_counts(problem) | (noise == "poisson"))
    return torch.where(corrected, dispersion(problem), sizes)


def _verdict(problem: Problem, noise: float | str | None) -> Tensor | None:
    """The sizes of the counts, or None if the noise is said to be Gaussian."""
    if noise is not None and noise != "poisson":
        return None
    return problem.once("count sizes", lambda: _count_sizes(problem, noise))


def unlike_scans(problem: Problem, noise: float | str | None, batch: Sequence[int]) -> list[Samples]:
    """The batch in groups that each share one likelihood. There are none if one serves all."""
    if not _checks.readable(problem.y) or (sizes := _verdict(problem, noise)) is None or sizes.isnan().all():
        return []
    kinds, has_data = torch.where(sizes.isnan(), 0, _subsets(problem)).expand(batch), _has_data(problem).expand(batch)
    if len(found := kinds[has_data].unique()) < 2:
        return []
    return [Samples(problem, (kinds == kind) & has_data) for kind in found]


def likelihood_of(problem: Problem, noise: float | str | None, steps: int) -> Likelihood:
    """For scans that share one. ``noise`` and ``steps`` are as ``Diffusion`` takes them."""

    def choose() -> Likelihood:
        if (sizes := _verdict(problem, noise)) is not None and (noise == "poisson" or not sizes.isnan().any()):
            return Poisson(problem, steps, sizes)
        known = noise * problem.y.real.new_ones(problem.batch_shape) if isinstance(noise, (int, float)) else None
        return Gaussian(problem, steps, known)

    return problem.once("likelihood", choose)
