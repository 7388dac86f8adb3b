"""Total variation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.fused import can_fuse, elementwise, over_pairs
from diffrecon._kernels.tables.program import Neighborhood, Output
from diffrecon._settings import Real, Setting
from diffrecon._tensors import last, root, safe_divide, square
from diffrecon.priors._layout import Spatial
from diffrecon.priors._neighbors import GivenSpacing, Spacing, check_spacing, voxel_sides
from diffrecon.priors._splitting import Duals, Splitting, length, shrinkage


def differences(x: Tensor, ndim: int, spacing: Spacing = None) -> Tensor:
    """Each pixel's slope to the next along each axis, ``(..., ndim, *image)``; zero at the far edges."""
    steps = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in last(ndim)]
    if spacing is not None:
        steps = [step / side for step, side in zip(steps, voxel_sides(spacing, ndim))]
    return torch.stack(steps, -ndim - 1)


def differences_transposed(steps: Tensor, ndim: int, spacing: Spacing = None) -> Tensor:
    total = steps.new_zeros(())
    for axis, step, side in zip(last(ndim), steps.unbind(-ndim - 1), voxel_sides(spacing, ndim)):
        zero = torch.zeros_like(step.narrow(axis, 0, 1))
        inner = step.narrow(axis, 0, step.shape[axis] - 1)
        total = total.sub(inner.diff(dim=axis, prepend=zero, append=zero), alpha=1 / side)
    return total


def roughest(ndim: int, spacing: Spacing) -> float:
    """The squared norm of ``differences``."""
    return sum(4 / side**2 for side in voxel_sides(spacing, ndim))


@dataclass
class Variation(Splitting):
    """With a ``scale``, the differences have that as one more component, which rounds their length off."""

    weight: float | Tensor
    scale: float | Tensor | None
    ndim: int
    spacing: Spacing
    count = 1

    def duals(self, x: Tensor) -> Duals:
        return (torch.zeros_like(self._components(x)),)

    def _components(self, x: Tensor) -> Tensor:
        steps, axis = differences(x, self.ndim, self.spacing), -self.ndim - 1
        return (
            steps if self.scale is None else torch.cat([steps, self.scale * torch.ones_like(x).unsqueeze(axis)], axis)
        )

    def ascend(self, x: Tensor, duals: Duals, step: Tensor) -> tuple[Tensor, Duals]:
        axis, limit = -self.ndim - 1, step.new_ones(()) * self.weight
        rate = safe_divide(torch.ones_like(step), step * roughest(self.ndim, self.spacing))
        q = duals[0] + rate.unsqueeze(axis) * self._components(x)
        q = q * shrinkage(length(q, axis, limit), limit)
        return differences_transposed(q.narrow(axis, 0, self.ndim), self.ndim, self.spacing), (q,)


class TotalVariation(Spatial):
    """``weight * Σ (√(|∇x|² + scale²) - scale)``: isotropic total variation, rounded off at zero.

    Rudin, Osher and Fatemi, Physica D 60, 259 (1992).

    Args:
        weight: The prior's strength.
        scale: In image units: differences below it cost quadratically. A smaller one slows the solvers that
            follow the gradient. ``FISTA``, ``ADMM`` and ``PDHG`` do not, and also take zero.
        spacing: As for ``Gibbs``. Differences, and ``scale``, are per unit of distance.

    Example:
        >>> dr.priors.TotalVariation(weight=1.0, scale=3.0)(torch.tensor([[0.0, 4.0]]))
        tensor(2.)
    """

    curvature_is_bound = True

    def __init__(self, weight: Real, scale: Real = 0.01, spacing: GivenSpacing = None) -> None:
        super().__init__(weight)
        self.scale = Setting("scale", scale, closed=True)
        self.spacing = check_spacing(spacing)

    def _lengths(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        squares = square(differences(x, ndim, self._sides(ndim))).sum(-ndim - 1)
        return root(squares) if self._has_kinks() else (squares + self.scale(iteration) ** 2).sqrt()

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return (self._lengths(x, iteration, ndim) - self.scale(iteration)).sum(last(ndim))

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        stiffness = 2 / self._lengths(x, iteration, ndim)
        total = torch.zeros_like(stiffness)
        for axis, side in zip(last(ndim), voxel_sides(self._sides(ndim), ndim)):
            total = total + (stiffness + stiffness.roll(1, axis)) / side**2
        return total

    def _has_kinks(self) -> bool:
        return self.scale.fixed == 0

    def _splitting(self, x: Tensor, iteration: int, ndim: int) -> Splitting:
        axes, scale = self._axes(x, ndim), None if self._has_kinks() else self.scale(iteration)
        return Variation(self.weight(iteration), scale, axes, self._sides(axes))

    def _fused(self, x: Tensor, iteration: int, ndim: int, parts: tuple[str, ...]) -> Sequence[Tensor] | None:
        weight, scale = self.weight(iteration), self.scale(iteration)
        if self._has_kinks() or not can_fuse(x, weight, scale):
            return None
        closeness = tuple(1 / side**2 for side in voxel_sides(self._sides(ndim), ndim))
        pairs = Neighborhood(tuple(tuple(int(k == axis) for k in range(ndim)) for axis in range(ndim)), closeness)
        (squares,) = over_pairs(_squared_step, (), pairs, (x,))
        if parts == ("energy",):
            return (weight * ((squares + scale**2).sqrt() - scale).sum(last(ndim)),)
        stiffness = elementwise(_stiffness, ndim, squares, weight, scale)
        results = over_pairs(_pull, (parts,), pairs, (x, stiffness.expand_as(x)))
        for axis, factor in zip(last(ndim), closeness) if "curvature" in parts else ():
            for end in (0, -1):  # which have a pair on one side only
                results[-1].narrow(axis, end, 1).add_(stiffness.narrow(axis, -1, 1), alpha=2 * factor)
        return results


def _squared_step(first: Any, second: Any) -> list[Output]:
    """A pair's second pixel is the one whose slope it is."""
    step = first[0] - second[0]
    return [Output((step.number(0), step * step))]


def _stiffness(squares: Tensor, weight: Any, scale: Any) -> Tensor:
    return weight / (squares + scale * scale).sqrt()


def _pull(first: Any, second: Any, parts: tuple[str, ...]) -> list[Output]:
    (a, _), (b, stiffness) = first, second
    outputs = {"gradient": ((a - b) * stiffness, (b - a) * stiffness), "curvature": (2 * stiffness, 2 * stiffness)}
    return [Output(outputs[part]) for part in parts]
