"""A whole PET sinogram on the CPU, with no table of its rays."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.runtime import aligned_zeros, inline, kernel, parallel
from diffrecon._kernels.cpu.sinogram_paths import STEPS, exchange, in_sheet, in_volume, is_axial, slices_of
from diffrecon._kernels.cpu.sinogram_sums import WIDE, many_planes, one_plane, planes_between, timed_planes
from diffrecon._kernels.tables.ring_lines import RingLines

_WORTH_A_BUNDLE = 3  # planes, which take about as long one by one
_BETWEEN = 1.4  # times as long as a bundle whose planes lie whole slices apart
_SAME = {torch.float32: 5, torch.float64: 11}  # decimals of a slice to which planes must agree, near the rounding


@kernel
def _view(
    lines: Any, bundles: Any, timing: Any, shape: Any, volumes: Any, work: Any, data: Any, transposed: bool
) -> None:
    """Add to one view's ``data``, which are ``(planes, bins, times)``, or add them to the volume."""
    (planes, members, sizes, phases), (volume, sheet) = bundles, volumes
    for k in range(len(lines)):
        line, own = lines[k], data[:, k]
        span = slices_of(line, shape)
        if not transposed:
            exchange(line, span, shape[0], volume, sheet, transposed)
        for bundle in range(len(members)):
            chosen, plane = members[bundle, : sizes[bundle]], planes[members[bundle, 0]]
            if not is_axial(line, plane):
                path = in_sheet(line, plane, span, shape[0], sheet, work[0], work[1])
                _along(sheet, path, chosen, phases[bundle], timing, work, own, transposed)
                continue
            # Rays along z take their steps at whole slices, so planes that lie between those go one by one.
            together = 1 if phases[bundle, -1] else len(chosen)
            for first in range(0, len(chosen), together):
                for corner in range(4 if chosen[first] >= 0 else 0):
                    path = in_volume(line, planes[chosen[first]], corner, shape, volume, work[0], work[1])
                    _along(volume, path, chosen[first : first + together], work[5], timing, work, own, transposed)
        if transposed:
            exchange(line, span, shape[0], volume, sheet, transposed)


@inline
def _along(
    memory: Any, path: Any, members: Any, phases: Any, timing: Any, work: Any, data: Any, transposed: bool
) -> None:
    if timing is not None:
        timed_planes(memory, path, members, phases, timing, work, data, transposed)
    elif len(members) == 1:
        one_plane(memory, path, members[0], work, data, transposed)
    elif phases[-1]:
        planes_between(memory, path, members, phases, work, data, transposed)
    else:
        many_planes(memory, path, members, work, data, transposed)


Bundle = dict[int, tuple[int, float]]  # by whole slices above the lowest plane: a plane, and its further part of one


def _bundled(middles: list[tuple[float, int]], decimals: int, between: bool) -> list[Bundle]:
    """Planes that rise alike, from the lowest up. Unless they may lie ``between`` slices, only whole shifts join."""
    bundles, left = [], middles
    while left:
        bundle: Bundle = {}
        for middle, plane in left:
            shift = math.floor(round(apart := middle - left[0][0], decimals))
            if shift >= WIDE - 1 - between:
                break
            if between or not round(apart - shift, decimals):
                bundle.setdefault(shift, (plane, max(apart - shift, 0.0) * between))
        bundles.append(bundle if len(bundle) >= _WORTH_A_BUNDLE else {0: bundle[0]})
        taken = {plane for plane, _ in bundles[-1].values()}
        left = [(middle, plane) for middle, plane in left if plane not in taken]
    return bundles


def _cost(bundles: list[Bundle]) -> float:
    return sum(
        1 / _WORTH_A_BUNDLE if len(b) == 1 else _BETWEEN if any(p for _, p in b.values()) else 1 for b in bundles
    )


def _bundles(planes: Tensor, decimals: int) -> tuple[Any, ...]:
    """All planes; and for each bundle the plane at each shift or -1, how many shifts it spans, and their phases.

    Two zeros lead the phases, so that they can be read from any of a plane's three slices. The last says if any is set.
    """
    alike, bundles = defaultdict(list), []
    for plane, (middle, rise, _) in enumerate(planes.tolist()):
        alike[round(rise, decimals)].append((middle, plane))
    for middles in map(sorted, alike.values()):
        bundles += min((_bundled(middles, decimals, between) for between in (False, True)), key=_cost)
    bundles.sort(key=lambda bundle: float(planes[bundle[0][0], 0]))  # neighbours then share the cache
    members, phases = np.full((len(bundles), WIDE), -1), np.zeros((len(bundles), WIDE + 3))
    for k, bundle in enumerate(bundles):
        for shift, (plane, phase) in bundle.items():
            members[k, shift], phases[k, shift + 2] = plane, phase
    phases[:, -1] = phases.any(1)
    return planes.contiguous().numpy(), members, np.array([max(bundle) + 1 for bundle in bundles]), phases


class Sinogram:
    def __init__(self, table: RingLines, dtype: torch.dtype, device: torch.device) -> None:
        self.table, self.lines = table, table.lines.contiguous().numpy()
        *rest, phases = _bundles(table.planes, _SAME[dtype])
        self.bundles = (*rest, torch.from_numpy(phases).to(dtype).numpy())
        self.timing = ((table.edges / table.sigma).numpy(), table.sigma) if len(table.edges) else None
        depth, height, width = table.shape
        self.padded = (height + 4, width + 4, round_up(int(self.bundles[2].max()) + 1 + phases.any() + depth, STEPS))

    def _inside(self, volume: Tensor) -> Tensor:
        return volume[1:-3, 1:-3, -self.table.shape[0] :].permute(2, 0, 1)

    def _workspace(self, dtype: Any) -> tuple[Any, ...]:
        """A path's offsets and weights, its samples, each time's shares and span, and the phases of a lone plane."""
        room, times = round_up(max(self.padded) + 4 * WIDE, STEPS), self.table.data_shape[-1]
        weights, samples, shares = (aligned_zeros(shape, dtype) for shape in ((room, 2), (room,), (times + 1, room)))
        offsets, spans = aligned_zeros((room,), np.dtype(np.int32)), np.zeros((times, 2), np.intp)
        return offsets, weights, samples, shares, spans, np.zeros(WIDE + 3, dtype)

    def _run(self, volumes: Tensor, data: Tensor, pieces: int, transposed: bool) -> None:
        """Share the views among ``pieces`` tasks, each with its own volume if there are several."""

        def tasks(first: int, last: int, volumes: Any, data: Any) -> None:
            work = self._workspace(data.dtype)
            sheet = aligned_zeros((1, max(self.padded[:2]), self.padded[2]), data.dtype)
            for piece in range(first, last):
                scan, memory = (self.bundles, self.timing, self.table.shape), (volumes[piece % len(volumes)], sheet)
                for view in range(piece, len(data), pieces):
                    _view(self.lines[view], *scan, memory, work, data[view], transposed)

        parallel(tasks, pieces, data.numel() * max(self.table.shape), volumes, data, pieces=16)

    def forward(self, x: Tensor) -> Tensor:
        y, volume = x.new_zeros(len(x), *self.table.data_shape), x.new_zeros(self.padded)
        for image, data in zip(x, y):
            self._inside(volume).copy_(image.view(self.table.shape))
            self._run(volume[None], data, len(data), transposed=False)
        return y.flatten(1)

    def adjoint(self, y: Tensor) -> Tensor:
        x, pieces = y.new_empty(len(y), *self.table.shape), min(torch.get_num_threads(), len(self.lines))
        for image, data in zip(x, y.view(len(y), *self.table.data_shape)):
            volumes = y.new_zeros(pieces, *self.padded)
            self._run(volumes, data, pieces, transposed=True)
            image.copy_(self._inside(volumes.sum(0)))
        return x.flatten(1)
