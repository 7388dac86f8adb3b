"""Total variation."""

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, square
from diffrecon.priors._base import Prior


def differences(x: Tensor, ndim: int) -> Tensor:
    """Each pixel's step to the next along each axis, ``(..., ndim, *image)``; zero at the far edges."""
    return torch.stack([x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in last(ndim)], -ndim - 1)


def differences_transposed(steps: Tensor, ndim: int) -> Tensor:
    total = steps.new_zeros(())
    for axis, step in zip(last(ndim), steps.unbind(-ndim - 1)):
        zero = torch.zeros_like(step.narrow(axis, 0, 1))
        total = total - step.narrow(axis, 0, step.shape[axis] - 1).diff(dim=axis, prepend=zero, append=zero)
    return total


class TotalVariation(Prior):
    """``weight * Σ (√(|∇x|² + scale²) - scale)``: isotropic total variation, rounded off at zero.

    Rudin, Osher and Fatemi, Physica D 60, 259 (1992). ``dr.LeastSquaresTV`` minimises it without the rounding.

    Args:
        weight: The prior's strength.
        scale: In image units: differences below it cost quadratically. A smaller one slows the solvers.

    Example:
        >>> dr.priors.TotalVariation(weight=1.0, scale=3.0)(torch.tensor([[0.0, 4.0]]))
        tensor(2.)
    """

    _bounded = True

    def __init__(self, weight: Real, scale: Real = 0.01) -> None:
        super().__init__(weight)
        self.scale = Setting("scale", scale)

    def _lengths(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return (square(differences(x, ndim)).sum(-ndim - 1) + self.scale(iteration) ** 2).sqrt()

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return (self._lengths(x, iteration, ndim) - self.scale(iteration)).sum(last(ndim))

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        stiffness = 2 / self._lengths(x, iteration, ndim)
        return sum((stiffness.roll(1, axis) for axis in last(ndim)), ndim * stiffness)
