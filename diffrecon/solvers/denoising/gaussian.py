"""Conjugate gradients toward data with Gaussian noise, for ``Diffusion``."""

import math

from torch import Tensor

from diffrecon._tensors import root, safe_divide, square
from diffrecon.operators import image_model, is_unsigned
from diffrecon.priors import level
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.denoising.halos import without_halos
from diffrecon.solvers.denoising.likelihoods import Likelihood, white_image
from diffrecon.solvers.least_squares.cgls import damped_least_squares
from diffrecon.solvers.least_squares.preconditioned import Preconditioned
from diffrecon.solvers.least_squares.weights import can_show_noise, likely_weights, sparing_edges

_IN_AIR = 0.1  # of the typical datum
_NOISY = 2.0  # times the usual weight; data with more show the model's error rather than their noise
_IN_OBJECT = 0.5  # of the image's typical value
_SMOOTH = 20.0  # the floor of the preconditioner, with which the first image is about as blurred as without one


def with_likely_weights(problem: Problem) -> Problem:
    if problem.y.is_complex() or not can_show_noise(problem.A.range_shape):
        return problem._fresh()
    weights = likely_weights(problem.y, problem.data_ndim, problem.weights)
    weights = sparing_edges(weights, problem.y, problem.data_ndim) if is_unsigned(problem.A) else weights
    return Problem(problem.y, problem.A, problem.background, weights=weights)


class Gaussian(Likelihood):
    """Its ``problem`` is the ``given`` one, whitened. Its profile is flat, so a spread is one number for each scan."""

    def __init__(self, given: Problem, steps: int, known_noise: Tensor | None = None) -> None:
        super().__init__(given.whitened, steps, known_noise)
        has_rays = is_unsigned(given.A) and not given.y.is_complex() and given.ndim > 1
        self.given, self.rays = given, Preconditioned(given) if has_rays else None

    def without(self, left_out: Tensor) -> "Gaussian":
        given = self.given
        return Gaussian(Problem(given.y, given.A, given.background, weights=given.weighted(1 - left_out)), self.steps)

    def telling(self, x: Tensor) -> Tensor:
        """One for the data whose noise matters. Rays through air may have less, or none."""
        if x.is_complex():
            return self.measured()
        given = self.given
        signal = given.A(x).abs()
        signal = signal / level(signal, given.data_ndim, "typical")
        inside = self.measured() * (signal > _IN_AIR)
        if given.weights is None:
            return inside
        usual = safe_divide(given.data_sum(inside * safe_divide(inside, given.weights)), given.data_sum(inside))
        return inside * (given.weights * given.per_data(usual) < _NOISY)

    def _first_image(self) -> Tensor:
        problem, none = self.problem, self.problem.y.real.new_zeros(())
        if self.rays is None:
            return damped_least_squares(problem.net, none, self.steps, problem)
        empty = problem.y.new_zeros(problem.A.domain_shape)
        return self.rays.nearest(empty, none, empty, self.steps, _SMOOTH)

    def finished(self, x: Tensor) -> Tensor:
        A, ndim = self.given.A, self.given.ndim
        interpolates = image_model(A) == "joseph" and any(hasattr(part, "geometry") for part in A.modules())
        return without_halos(x, ndim) if interpolates and ndim > 1 and not x.is_complex() else x

    def spread(self, expected: Tensor) -> Tensor | None:
        parts = 2 if expected.is_complex() else 1
        return None if self.known_noise is None else math.sqrt(parts) * self.problem.per_data(self.known_noise)

    def pixel_noise(self, x: Tensor, scale: Tensor, noise: Tensor) -> Tensor:
        """In the object, which the rays with the lowest weights cross."""
        problem, probe = self.problem, white_image(self.problem)
        if self.rays is not None:
            probe = probe * (x.abs() >= _IN_OBJECT * level(x, problem.ndim, "typical"))
        column = root(safe_divide(problem.data_sum(square(problem.A(probe))), problem.image_sum(square(probe))))
        return safe_divide(problem.per_image(noise), problem.per_image(column) * scale)

    def nearest(self, anchor: Tensor, spread: Tensor, start: Tensor, noise: Tensor) -> Tensor:
        problem = self.problem
        damping = (noise / problem.image_sum(spread)) ** 2
        if self.rays is not None:
            return self.rays.nearest(anchor, problem.per_image(damping), start, self.steps)
        residual = problem.y - problem.expected(anchor)
        return anchor + damped_least_squares(residual, damping, self.steps, problem, start - anchor)
