"""Steps of EM toward counts, for ``Diffusion``."""

import itertools
import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._tensors import root, safe_divide, significant, smoothed
from diffrecon.priors import level
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.denoising.likelihoods import Likelihood, has_data, white_image
from diffrecon.solvers.em.base import em_step, mean_activity
from diffrecon.solvers.em.few_counts import subsets_by_scan
from diffrecon.solvers.em.mapem import positive_root

_EM_STEPS = 2  # for each step that conjugate gradients would take, as EM is slower
_SUBSETS, _VIEWS_IN_A_SUBSET = 8, 8  # at most, and at least
_IN_OBJECT = 0.1  # of the image's typical value
_FAINT = 0.1  # of the typical datum; keeps the rays that graze the object from outweighing all others
_FLOOR = 1e-3  # of the typical value: EM is slow to raise a pixel from less
# Bright regions vary more than dim ones. This power of the image, blurred over these pixels, did best in validation.
_BRIGHTNESS, _BRIGHTNESS_REACH = 0.3, 1.5
_HOT, _CLIPPINGS = 3.0, 4  # times the typical value, and how often that is found anew without what lies above
_UNEVEN = (0.2, 3.0)  # the range of the noise's profile


def _usual(x: Tensor, ndim: int) -> Tensor:
    """The typical value, but for hot spots: a bladder may hold most of the counts."""
    size = level(x, ndim, "mean")
    for _ in range(_CLIPPINGS):
        size = level(x.abs().minimum(_HOT * size), ndim, "typical")
    return size


def _anchored_em(x: Tensor, ratios: Tensor, sensitivity: Tensor, anchor: Tensor, pull: Tensor) -> Tensor:
    """De Pierro's step, as in ``MAPEM``."""
    return positive_root(pull, sensitivity - pull * anchor, x * ratios)


def _corrected(whole: Tensor, before: Tensor, now: Tensor, sensitivity: Tensor, subsets: int) -> Tensor:
    """Far from the start the correction is stale, so it stays within about a factor of two of the subset's own word."""
    own = subsets * now
    return (whole + own - subsets * before).maximum(own.minimum(whole) / 2).minimum(2 * own + sensitivity)


def subsets_for(problem: Problem) -> Tensor:
    """For each scan of counts. One without any takes what the others do."""
    most = max(min(problem.A.range_shape[0] // _VIEWS_IN_A_SUBSET, _SUBSETS), 1)
    return problem.once("bearable", lambda: torch.where(has_data(problem), subsets_by_scan(problem, most), most))


class Poisson(Likelihood):
    known_noise: Tensor
    doubt = 0.6  # activity has more contrast below the resolution than attenuation has
    _taken_for = ". The data were taken for emission counts; if they are not, set noise='gaussian'"

    def __init__(self, problem: Problem, steps: int, known_noise: Tensor) -> None:
        super().__init__(problem, steps, known_noise)
        self.subsets = problem.subsets(int(subsets_for(problem).min()) if _checks.readable(problem.y) else 1)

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
        inverse = 1 / (expected + _FAINT * _usual(expected, self.problem.data_ndim))
        return safe_divide(inverse * self.problem.y, expected) if self.problem.A.lists_events else inverse

    def profile(self, x: Tensor) -> Tensor:
        problem, ndim = self.problem, self.problem.ndim
        information = smoothed(problem.A.H(self._weights(x)), ndim, _BRIGHTNESS_REACH)
        noise = root(safe_divide(torch.ones_like(x), information, ndim))
        tissue = _usual(x, ndim)
        power = (x / tissue).clamp_max(_HOT) ** 2
        usual = safe_divide(problem.image_sum(noise * power), problem.image_sum(power))
        brightness = smoothed(x, ndim, _BRIGHTNESS_REACH) / tissue + _IN_OBJECT
        tamed = (1 + (brightness / _HOT) ** 4) ** ((1 - _BRIGHTNESS) / 4)  # so a hot spot stays in the network's range
        return safe_divide(noise, problem.per_image(usual)).clamp(*_UNEVEN) * brightness**_BRIGHTNESS * tamed

    def pixel_noise(self, x: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        probe = white_image(problem) * (x > _IN_OBJECT * _usual(x, problem.ndim))
        response = problem.A(probe * scale)
        information = problem.data_sum(response * (response * self._weights(x)))
        return problem.per_image(root(safe_divide(noise * problem.image_sum(probe**2), information)))

    def nearest(self, anchor: Tensor, spread: Tensor, start: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        pull = problem.per_image(noise) / spread / spread
        x = start.maximum(_FLOOR * _usual(start, problem.ndim))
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
