"""The data's side of ``Diffusion``."""

import math

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import scrambled, square
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.denoising.noise import excess_misfit


def white_image(problem: Problem) -> Tensor:
    """White noise of unit variance."""
    return (math.sqrt(12) * (scrambled(problem.A.domain_shape, problem.y) - 0.5)).to(problem.y.dtype)


def has_data(problem: Problem) -> Tensor:
    return problem.data_sum(problem.y.abs()) > 0


class Likelihood:
    """``noise`` is, for each scan, the deviation of a Gaussian datum, or what one count is worth."""

    _taken_for = ""
    #: The share of a noise level's variance that a denoised image keeps where the data say little. It sets the width
    #: of the samples' intervals, and was chosen for that on validation scans.
    doubt = 0.1

    def __init__(self, problem: Problem, steps: int, known_noise: Tensor | None = None) -> None:
        self.problem, self.steps, self.known_noise = problem, steps, known_noise

    def measured(self) -> Tensor:
        """One for the data that depend on the image, and zero in the gaps of a detector or of k-space."""
        return self._response().sign()

    def _response(self) -> Tensor:
        problem = self.problem
        return problem.once("response", lambda: square(problem.A(white_image(problem))).detach())

    def admitted(self, x: Tensor) -> Tensor:
        """Without data there are no units, and so no image."""
        return x * self.problem.per_image(has_data(self.problem))

    def finished(self, x: Tensor) -> Tensor:
        """The image of a physical object, without what the operator's model of pixels added to it."""
        return x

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
