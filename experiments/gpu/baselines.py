"""What timings are set beside where no peer is installed: the device's own limits, and a projector by grid_sample."""

import functools
import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

import diffrecon as dr
from diffrecon.geometry import indices_of

_BATCH_SECONDS, _ROUNDS = 0.05, 5  # of calls between two waits for the device, and how many such batches are timed
_SLOW = 1.0  # seconds for one call, from which a single round is enough
_SAMPLES_AT_ONCE = 1 << 27  # of grid_sample, whose places and results then take about 2 GB
_KEPT_BYTES = 4 << 30  # of places, which is all of them in 2D
_TRANSPOSES = {2: torch.ops.aten.grid_sampler_2d_backward, 3: torch.ops.aten.grid_sampler_3d_backward}


def seconds(work: Callable[[], Any], device: torch.device, quick: bool = False) -> float:
    """The median for one warm call. Short calls are queued in batches, as a training loop queues them."""

    def timed(calls: int) -> float:
        started = time.perf_counter()
        for _ in range(calls):
            work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return (time.perf_counter() - started) / calls

    timed(1)
    if (once := timed(1)) > _SLOW or quick:
        return once
    return statistics.median(timed(math.ceil(_BATCH_SECONDS / once)) for _ in range(_ROUNDS))


class Limits(NamedTuple):
    bandwidth: float  # bytes read and written in a second
    multiply_adds: float  # in a second, in float32


@functools.cache
def limits(device: torch.device, quick: bool) -> Limits:
    """By a copy that no cache holds, and by a product of matrices without tensor cores."""
    source, side = torch.ones(1 << (20 if quick else 28), device=device), 256 if quick else 8192
    target, matrix = torch.empty_like(source), torch.rand(side, side, device=device)
    copying = seconds(lambda: target.copy_(source), device, quick)
    return Limits(2 * source.nbytes / copying, side**3 / seconds(lambda: matrix @ matrix, device, quick))


class BySampling:
    """Line integrals as other libraries take them: ``grid_sample`` at even steps along each ray, and a sum.

    Each ray is as long as the grid's diagonal. The transpose is the kernel that autograd would call. The places are
    kept if they are few, and else worked out for each few views.
    """

    def __init__(self, geometry: Any, grid: dr.Grid, device: torch.device) -> None:
        points, ways = torch.broadcast_tensors(*geometry.rays())
        nearest = points - ways * (points * ways).sum(-1, keepdim=True)
        self.step, self.grid, sizes = min(grid.spacing), grid, torch.tensor(grid.shape)
        middles, ahead = ((2 * indices_of(grid, p) + 1) / sizes - 1 for p in (nearest, nearest + self.step * ways))
        self.middles, self.steps = (t.flip(-1).to(device, torch.float32) for t in (middles, ahead - middles))
        count = math.ceil(math.hypot(*grid.extent[-2:]) / self.step)
        self.along = (torch.arange(count, device=device) - (count - 1) / 2)[:, None]
        self._kept = functools.lru_cache(None if self.middles.nbytes * count < _KEPT_BYTES else 0)(self._places)

    def _places(self, first: int, last: int) -> Tensor:
        places = torch.addcmul(self.middles[first:last, ..., None, :], self.steps[first:last, ..., None, :], self.along)
        return places.flatten(0, 1)[None]

    def _runs(self, batch: int) -> list[tuple[int, int]]:
        views, each = len(self.middles), self.middles[0].numel() // self.grid.ndim * len(self.along)
        size = max(_SAMPLES_AT_ONCE // (each * max(batch, self.grid.ndim + 1)), 1)
        return [(first, min(first + size, views)) for first in range(0, views, size)]

    def _some(self, x: Tensor, run: tuple[int, int]) -> Tensor:
        sums = grid_sample(x[None], self._kept(*run), align_corners=False)[0].sum(-1)
        return self.step * sums.view(len(x), -1, *self.middles.shape[1:-1])

    def __call__(self, x: Tensor) -> Tensor:
        return torch.cat([self._some(x, run) for run in self._runs(len(x))], 1)

    def H(self, y: Tensor) -> Tensor:
        x, spread = y.new_zeros(1, len(y), *self.grid.shape), _TRANSPOSES[self.grid.ndim]
        for first, last in self._runs(len(y)):
            places = self._kept(first, last)
            samples = y[None, :, first:last].flatten(2, 3)[..., None].expand(1, len(y), *places.shape[1:-1])
            x += spread(samples, x, places, 0, 0, False, (True, False))[0]  # linear, zeros outside, for the image alone
        return self.step * x[0]
