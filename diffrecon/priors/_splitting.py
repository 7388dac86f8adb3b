"""A prior as the splitting methods see it: a smooth part with a gradient, and a rest that acts through dual variables.

The rest is ``max ⟨Kx, q⟩`` over the duals ``q`` in a convex set. So its force on the image is ``Kᴴq``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import root, safe_divide, square

Duals = tuple[Tensor, ...]


class Splitting:
    """For one iteration's settings. A ``step`` has one value for each image, with the image's axes of size one."""

    count = 0  # of its duals; there are none if all is smooth
    has_smooth_part = False
    is_exact = False  # whether one ascent finds the proximal point, if all pixels take the same step

    def smooth(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """The gradient and the curvature of the smooth part, if there is one."""
        return None

    def duals(self, x: Tensor) -> Duals:
        """The first ones, each with the batch axes of ``x``."""
        return ()

    def ascend(self, x: Tensor, duals: Duals, step: Tensor) -> tuple[Tensor, Duals]:
        """The force and the duals after as long an ascent at ``x`` as suits an image that moves by ``step * force``."""
        raise NotImplementedError


@dataclass
class Smooth(Splitting):
    prior: Any
    iteration: int
    ndim: int
    has_smooth_part = True

    def smooth(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.prior.gradient_and_curvature(x, self.iteration, self.ndim)


@dataclass
class Proximal(Splitting):
    """``K`` is the identity, and Moreau's decomposition gives the dual's step from ``prox(x, step)``."""

    prox: Callable[[Tensor, Tensor], Tensor]
    count, is_exact = 1, True

    def duals(self, x: Tensor) -> Duals:
        return (torch.zeros_like(x),)

    def ascend(self, x: Tensor, duals: Duals, step: Tensor) -> tuple[Tensor, Duals]:
        pushed = x + step * duals[0]
        force = (pushed - self.prox(pushed, step)) * safe_divide(torch.ones_like(step), step)
        return force, (force,)


def shrinkage(size: Tensor, limit: Tensor) -> Tensor:
    """The factor that brings values of this size within the limit."""
    return safe_divide(limit, size.maximum(limit))


def length(parts: Tensor, axes: int | tuple[int, ...], usual: Tensor) -> Tensor:
    """The norm over these axes. Values count in a ``usual`` one, so that their squares stay within range."""
    unit = torch.where(usual > 0, usual.detach(), 1)
    return unit * root(square(parts / unit).sum(axes, keepdim=True))
