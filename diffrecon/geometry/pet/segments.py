"""Lines that end at their two detectors, as rays that a kernel can march along."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from diffrecon.geometry._geometry import Geometry, Traits
from diffrecon.geometry._grid import Grid

_SOFT = 0.25  # of the smallest voxel side: the blur of a line's end, so that it falls between two samples
_TAIL = 4.0  # standard deviations of the timing, beyond which no event is placed behind its detector


def _along_x(like: Tensor) -> Tensor:
    return like.new_tensor([1, 0, 0][: like.shape[-1]])


def direction_between(first: Tensor, second: Tensor) -> Tensor:
    """Of unit length. Between two detectors in one place, which make no pair, it is along x."""
    way = second - first
    way = torch.where(way.any(-1, keepdim=True), way, _along_x(way))
    return way / way.norm(dim=-1, keepdim=True)


class Segments(Geometry):
    """The pairs or the events of a detector array, for one grid.

    A kernel's ray crosses the whole grid. That is right if both detectors lie outside it on opposite sides, and a line
    that ends before the grid is moved aside. Where a detector lies inside, each ray is cut short by the window that
    otherwise serves time of flight. A ring needs neither, since its projector leaves out the pixels beyond it.
    """

    _traits = Traits(views=False)
    _has_sound_rays = True

    def __init__(self, source: Any, positions: Tensor, grid: Grid) -> None:
        self.source, self.grid = source, grid
        self.positions = positions.detach().cpu().double()
        self._followed: Mapping[str, Tensor] = {"positions": positions} if positions.requires_grad else {}
        self._is_open = math.isinf(source._bore())
        self._cuts = self._is_open and bool((self._from_middle(self.positions).abs() < self._halves()).all(1).any())

    @property
    def shape(self) -> tuple[int, ...]:
        return self.source.shape

    def __repr__(self) -> str:
        return repr(self.source)

    def subset(self, views: slice | Tensor) -> Self:
        part = copy.copy(self)
        part.source = self.source.subset(views)
        return part

    def rays(self) -> tuple[Tensor, Tensor]:
        first, second = self._ends()
        middles, directions = (first + second) / 2, direction_between(first, second)
        if not self._is_open or self._cuts:
            return middles, directions
        meets = self._meets_grid(first.detach(), second.detach())[:, None]
        aside = middles.new_tensor(self.grid.center) + 2 * self._halves()
        return torch.where(meets, middles, aside), torch.where(meets, directions, _along_x(directions))

    def _ends(self) -> tuple[Tensor, Tensor]:
        first, second = self.source._detectors()
        return self.positions[first], self.positions[second]

    def _from_middle(self, points: Tensor) -> Tensor:
        return points - points.new_tensor(self.grid.center)

    def _halves(self) -> Tensor:
        """Of the box that interpolation reaches."""
        return (self.positions.new_tensor(self.grid.extent) + self.positions.new_tensor(self.grid.spacing)).flip(0) / 2

    def _meets_grid(self, first: Tensor, second: Tensor) -> Tensor:
        start, way = self._from_middle(first), second - first
        sides = torch.stack([-self._halves() - start, self._halves() - start]) / way
        return sides.amin(0).amax(1).clamp_min(0) < sides.amax(0).amin(1).clamp_max(1)

    def _windows(self) -> Tensor | None:
        timed = self.source._windows()
        if not self._cuts:
            return timed
        first, second = self._ends()
        half, soft = (second - first).norm(dim=1) / 2, _SOFT * min(self.grid.spacing)
        whole = torch.stack([-half, half, torch.full_like(half, soft)], 1)
        if timed is None:
            return whole
        whole = whole.view(-1, *(1,) * (timed.ndim - 2), 3)
        reach = whole[..., 1:2] + _TAIL * timed[..., 2:]
        cut = torch.cat([timed[..., :2].clamp(-reach, reach), timed[..., 2:]], -1)
        is_whole = (timed[..., :1] < -reach) & (timed[..., 1:2] > reach)  # as for a pair that has no timing
        return torch.where(is_whole, whole, cut)

    def _without_timing(self) -> Self:
        plain = copy.copy(self)
        plain.source = self.source._without_timing()
        return plain

    def _events_in_all(self) -> int:
        return self.source._events_in_all()

    def _view_of(self, name: str, tensor: Tensor) -> Tensor:
        return tensor.cpu().double()
