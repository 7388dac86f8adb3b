"""A prior for the frames or the coefficients of a dynamic scan."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from diffrecon._settings import Real
from diffrecon._tensors import Array, as_tensor
from diffrecon.priors._base import Prior, splitting_of
from diffrecon.priors._guide import GivenGuide, uses_guide
from diffrecon.priors._splitting import Duals, Splitting


class _Term(NamedTuple):
    """One of the priors, the images that it sees, and the way back from those."""

    split: Splitting
    view: Callable[[Tensor], Tensor]
    back: Callable[[Tensor], Tensor]


@dataclass
class _Terms(Splitting):
    terms: list[_Term]
    weight: float | Tensor

    def __post_init__(self) -> None:
        self.count = sum(term.split.count for term in self.terms)
        self.has_smooth_part = any(term.split.has_smooth_part for term in self.terms)

    def smooth(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        found = [(term, term.split.smooth(term.view(x))) for term in self.terms]
        pairs = [[term.back(part.expand_as(pair[0])) for part in pair] for term, pair in found if pair is not None]
        if not pairs:
            return None
        gradient, curvature = (self.weight * torch.stack(parts).sum(0) for parts in zip(*pairs))
        return gradient, curvature

    def duals(self, x: Tensor) -> Duals:
        return tuple(dual for term in self.terms for dual in term.split.duals(term.view(x)))

    def ascend(self, x: Tensor, duals: Duals, step: Tensor) -> tuple[Tensor, Duals]:
        force = torch.zeros_like(x)
        new: Duals = ()
        shared = 2 * self.weight * step  # each pixel has up to two priors, which must leave each other room
        for term in self.terms:
            if count := term.split.count:
                own, moved = term.split.ascend(term.view(x), duals[len(new) : len(new) + count], shared)
                force, new = force + term.back(own), (*new, *moved)
        return self.weight * force, new


class SpaceTime(Prior):
    """One prior on each frame's image, and another on each pixel's curve in time. Images are ``(..., frames, *image)``.

    Args:
        space: Any prior. With a temporal basis, it acts on each coefficient's image; as their units differ, a list may
            give each its own.
        time: A prior that takes one axis, such as ``Gibbs`` or ``TotalVariation``. Frames count as one step apart.
            A temporal basis has no frames, so it is refused there.
        weight: A factor on both priors, beside their own weights.

    Example:
        >>> prior = dr.priors.SpaceTime(time=dr.priors.Gibbs("quadratic", weight=1.0))
        >>> prior(torch.tensor([[[0.0, 5.0]], [[2.0, 5.0]]]))
        tensor(4.)
    """

    def __init__(self, space: Prior | list[Prior] | None = None, time: Prior | None = None, weight: Real = 1.0) -> None:
        super().__init__(weight)
        spatial = list(space) if isinstance(space, (list, tuple)) else [] if space is None else [space]
        parts = spatial if time is None else [*spatial, time]
        if not parts or not all(isinstance(part, Prior) for part in parts):
            raise TypeError("SpaceTime takes one of dr.priors as space, as time or as both; space may be a list")
        if time is not None and (time.ndim not in (None, 1) or uses_guide(time)):
            raise ValueError(f"time must be a prior on one axis, without neighbors or a guide, got {time}")
        if isinstance(space, (list, tuple)) and any(map(uses_guide, spatial)):
            raise ValueError("a list of priors cannot take a guide; give one prior as space")
        self.space = nn.ModuleList(space) if isinstance(space, (list, tuple)) else space
        self.time = time
        self.has_energy = all(part.has_energy for part in parts)
        self.curvature_is_bound = all(part.curvature_is_bound for part in parts)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        total = x.real.new_zeros(x.shape[:-ndim])
        for prior, images in self._spatial(x, ndim):
            total = total + prior(images, iteration, ndim - 1).sum(-1)
        if self.time is not None:
            total = total + self.time(x.movedim(-ndim, -1), iteration, 1).flatten(1 - ndim).sum(-1)
        return total

    def forward(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        """As for ``Prior``, but ``ndim`` counts the frames' axis too, and is 3 by default."""
        return super().forward(x, iteration, ndim or 3, guide)

    def gradient(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        return self._summed(lambda prior, x, ndim: prior.gradient(x, iteration, ndim), x, iteration, ndim, guide)

    def curvature(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        def find(prior: Prior, x: Tensor, ndim: int) -> Tensor:
            return prior.curvature(x, iteration, ndim).expand(x.shape)

        return self._summed(find, x, iteration, ndim, guide)

    def _summed(
        self, find: Callable[..., Tensor], x: Array, iteration: int, ndim: int | None, guide: GivenGuide
    ) -> Tensor:
        """Something that each part gives for each pixel."""
        x, ndim = as_tensor("x", x), ndim or 3
        spatial = [find(prior, images, ndim - 1) for prior, images in self._guided_by(guide, x, ndim)._spatial(x, ndim)]
        terms = [torch.cat(spatial, -ndim)] if spatial else []
        if self.time is not None:
            terms.append(find(self.time, x.movedim(-ndim, -1), 1).movedim(-1, -ndim))
        return self.weight(iteration) * sum(terms[1:], terms[0])

    def _splitting(self, x: Tensor, iteration: int, ndim: int) -> Splitting:
        terms, frames = [], x.shape[-ndim]
        for k, (prior, images) in enumerate(self._spatial(x, ndim)):
            count = images.shape[-ndim]
            view = partial(torch.narrow, dim=-ndim, start=k, length=count)
            back = partial(pad, pad=(0, 0) * (ndim - 1) + (k, frames - k - count))
            terms.append(_Term(splitting_of(prior, images, iteration, ndim - 1), view, back))
        if self.time is not None:
            view, back = (partial(torch.movedim, source=a, destination=b) for a, b in ((-ndim, -1), (-1, -ndim)))
            terms.append(_Term(splitting_of(self.time, view(x), iteration, 1), view, back))
        return _Terms(terms, self.weight(iteration))

    def _spatial(self, x: Tensor, ndim: int) -> list[tuple[Prior, Tensor]]:
        if ndim < 3:
            raise ValueError(f"SpaceTime needs frames of images, got {ndim}D ones; use it with dr.Dynamic")
        if not isinstance(self.space, nn.ModuleList):
            return [] if self.space is None else [(self.space, x)]
        if len(self.space) != x.shape[-ndim]:
            raise ValueError(f"space must list a prior for each of the {x.shape[-ndim]} images, got {len(self.space)}")
        return list(zip(self.space, x.split(1, -ndim)))  # type: ignore[arg-type]


def check_without_time(solver: nn.Module) -> None:
    """For a temporal basis, whose coefficients are no curve in time."""
    if any(isinstance(part, SpaceTime) and part.time is not None for part in solver.modules()):
        raise ValueError(
            "SpaceTime's time smooths from frame to frame, but with a basis the images are its coefficients, which "
            "have different units; leave out time, or the basis"
        )
