"""FBP of a cone beam that is too large to hold: a slab of the volume at a time, from a few views at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.chunks import split_views
from diffrecon.geometry import (
    ConeBeam,
    Extension,
    Grid,
    central_fan,
    directions_of,
    needs_bridging,
    rows_seeing,
    some_rows,
    untilted,
    views_seeing,
)
from diffrecon.solvers.analytic.fbp import FBP
from diffrecon.solvers.analytic.fbp_formulas import Feldkamp, Setup, helix, obstacle_to_fdk

_FEWEST, _MOST = 8, 64  # views that are projected back together. Each time takes a pass through the slab
_READ, _FEWEST_READ = 1 << 20, 4  # values and views that are read and filtered at once
_TYPICAL = 16  # views from which a truncated object's continuation is found
_SLAB_SHARE = 0.6  # of the memory; the thicker the slabs, the less often each row is read
_ENOUGH = 4 << 30  # bytes in a slab; a thicker one is hardly faster
_LANES = 16  # slices that the CPU's kernel takes together
# Measured, in float32 copies: of the views that are being read, of the filtered ones, and of a helix's views and slab.
_READING, _FILTERED, _HELIX_VIEWS, _HELIX_SLAB = 9, 2, 3, 3
_WIDENED = {False: 1.6, True: 3.0}  # bins of a filtered view for each measured one, without and with truncation
_RESERVE = 64 << 20  # bytes for the flats, the survey and what the allocator keeps


def comes_in_slabs(cone: ConeBeam) -> bool:
    return obstacle_to_fdk(cone) is None and (bool(cone.pitch) or not needs_bridging(central_fan(cone)))


@dataclass
class ConeSlabs:
    """``lines(views, rows)`` gives the line integrals, for which it reads ``halo`` further rows on each side."""

    solver: FBP
    lines: Callable[[slice, slice], Tensor]
    cone: ConeBeam
    grid: Grid
    halo: int
    device: torch.device

    def parts(self, memory: float) -> list[Grid]:
        """The thickest slabs that fit into so many bytes, all about alike."""
        slices, plane = self.grid.shape[0], 4 * math.prod(self.grid.shape[1:])
        thickness = min(max(int(min(_SLAB_SHARE * (memory - _RESERVE), _ENOUGH) / plane), 1), slices)
        while thickness > 1 and self._largest_need(thickness) > memory:
            thickness = int(0.8 * thickness)
        _checks.fits_memory("a single slice with the views that it draws on", self._largest_need(thickness))
        even = math.ceil(slices / math.ceil(slices / thickness))
        return self._slabs(min(math.ceil(even / _LANES) * _LANES, thickness))

    def _slabs(self, thickness: int) -> list[Grid]:
        grid, heights = self.grid, self.grid.coordinates()[0].split(thickness)
        return [Grid((len(z), *grid.shape[1:]), grid.spacing, (*grid.center[:2], z.mean())) for z in heights]

    def _largest_need(self, thickness: int) -> float:
        slabs = self._slabs(thickness)
        return max(self._need(slab, _FEWEST) for slab in (slabs[0], slabs[len(slabs) // 2], *slabs[-2:]))

    def _need(self, slab: Grid, views: int) -> float:
        rows = self.cone.bins[0] if self.cone.pitch else len(rows_seeing(self.cone, slab))
        bins, wider = self.cone.bins[1], _WIDENED[bool(self.solver.extend)]
        reading = _READING * max(_FEWEST_READ * min(rows + 2 * self.halo, self.cone.bins[0]) * bins, _READ)
        if not self.cone.pitch:
            return _RESERVE + 4 * (math.prod(slab.shape) + reading + _FILTERED * wider * views * rows * bins)
        held = (1 + _HELIX_VIEWS * wider) * len(views_seeing(self.cone, slab)) * rows * bins
        return _RESERVE + 4 * ((1 + _HELIX_SLAB) * math.prod(slab.shape) + reading + held)

    def images(self, memory: float, done: Callable[[float], object]) -> Iterator[Tensor]:
        """Each slab in turn. ``done`` hears of each further share of the work, in slices."""
        slabs, like = self.parts(memory), torch.empty(0, dtype=torch.float32, device=self.device)
        self.solver._review(like, self.cone, None)
        for slab in slabs:
            yield self._helix(slab, done) if self.cone.pitch else self._circle(slab, memory, done)

    def _read(self, views: slice, rows: slice, cone: ConeBeam) -> Tensor:
        return untilted(self.lines(views, rows).to(self.device), cone)[0]

    def _circle(self, slab: Grid, memory: float, done: Callable[[float], object]) -> Tensor:
        x, seen = torch.zeros(slab.shape, dtype=torch.float32, device=self.device), rows_seeing(self.cone, slab)
        if not seen:
            return x
        rows, count = slice(seen.start, seen.stop), len(self.cone.angles)
        cone = some_rows(self.cone, rows)
        upright = untilted(x.new_zeros(1, *cone.bins), cone)[1]
        extension = None
        if self.solver.extend:
            spread = range(0, count, math.ceil(count / _TYPICAL))
            extension = Extension(torch.cat([self._read(slice(k, k + 1), rows, cone) for k in spread]), upright)
        fdk = Feldkamp(upright if extension is None else extension.geometry, slab, "auto", x)
        together = next(n for n in range(_MOST, 0, -_FEWEST) if n == _FEWEST or self._need(slab, n) <= memory)
        filtered = x.new_empty(min(together, count), len(seen), fdk.cone.bins[1] + 2 * fdk.margin)
        for run in split_views((count, 1), together):
            weights, size = fdk.weights(run), run.stop - run.start
            for own in split_views((size, 1), max(_READ // math.prod(cone.bins), _FEWEST_READ)):
                y = self._read(slice(run.start + own.start, run.start + own.stop), rows, cone)
                y = y if extension is None else extension(y)
                filtered[own] = fdk.filtered(y, weights[own], self.solver.filter, self.solver.cutoff())
            fdk.backprojector(run).add_to(x, filtered[:size])
            done(len(x) * size / count)
        return x

    def _helix(self, slab: Grid, done: Callable[[float], object]) -> Tensor:
        if len(wanted := views_seeing(self.cone, slab)) < 2:
            return torch.zeros(slab.shape, dtype=torch.float32, device=self.device)
        views = slice(int(wanted.min()), int(wanted.max()) + 1)
        y, cone = untilted(self.lines(views, slice(None)).to(self.device), self.cone.subset(views))
        if self.solver.extend:
            y, cone = (extension := Extension(y, cone))(y), extension.geometry
        x = helix(y, cone, slab, Setup(self.solver.filter, self.solver.cutoff(), None), directions_of(self.cone))
        done(len(x))
        return x
