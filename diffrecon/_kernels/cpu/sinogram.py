"""A whole PET sinogram on the CPU, with no table of its rays."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.runtime import aligned_zeros, kernel, parallel
from diffrecon._kernels.cpu.sinogram_paths import STEPS, exchange, in_sheet, in_volume, is_axial, slices_of
from diffrecon._kernels.cpu.sinogram_sums import WIDE, many_planes, one_plane, timed_planes
from diffrecon._kernels.tables.ring_lines import RingLines

_WORTH_A_BUNDLE = 3  # planes, which take about as long one by one
_SAME = {torch.float32: 5, torch.float64: 11}  # decimals of a slice to which planes must agree, near the rounding


@kernel
def _view(
    lines: Any, bundles: Any, timing: Any, shape: Any, volumes: Any, work: Any, data: Any, transposed: bool
) -> None:
    """Add to one view's ``data``, which are ``(planes, bins, times)``, or add them to the volume."""
    (planes, members, sizes), (volume, sheet), (offsets, weights) = bundles, volumes, work[:2]
    for k in range(len(lines)):
        line, own = lines[k], data[:, k]
        span = slices_of(line, shape)
        if not transposed:
            exchange(line, span, shape[0], volume, sheet, transposed)
        for bundle in range(len(planes)):
            plane = planes[bundle]
            axial = is_axial(line, plane)
            for corner in range(4 if axial else 1):
                if axial:
                    memory, path = volume, in_volume(line, plane, corner, shape, volume, offsets, weights)
                else:
                    memory, path = sheet, in_sheet(line, plane, span, shape[0], sheet, offsets, weights)
                if timing is not None:
                    timed_planes(memory, path, members[bundle, : sizes[bundle]], timing, work, own, transposed)
                elif sizes[bundle] == 1:
                    one_plane(memory, path, members[bundle, 0], work, own, transposed)
                else:
                    many_planes(memory, path, members[bundle], work, own, transposed)
        if transposed:
            exchange(line, span, shape[0], volume, sheet, transposed)


def _bundles(planes: Tensor, decimals: int) -> tuple[Any, ...]:
    """Each bundle's lowest plane, the plane at each shift from that or -1, and how many shifts it spans."""
    alike, rows = defaultdict(list), []
    for plane, (middle, rise, _) in enumerate(planes.tolist()):
        alike[round(rise, decimals), round(round(middle, decimals) % 1, decimals)].append((middle, plane))
    for left in map(sorted, alike.values()):
        while left:
            shifts = {round(middle - left[0][0]): plane for middle, plane in left}
            row = [shifts.get(shift, -1) for shift in range(WIDE - 1)]
            rows.append(row if sum(plane >= 0 for plane in row) >= _WORTH_A_BUNDLE else row[:1])
            left = [(middle, plane) for middle, plane in left if plane not in rows[-1]]
    rows.sort(key=lambda row: float(planes[row[0], 0]))  # neighbours then share the cache
    members = np.array([row + [-1] * (WIDE - len(row)) for row in rows])
    return planes.numpy()[members[:, 0]], members, np.array([len(row) for row in rows])


class Sinogram:
    def __init__(self, table: RingLines, dtype: torch.dtype, device: torch.device) -> None:
        self.table, self.lines = table, table.lines.contiguous().numpy()
        self.bundles = _bundles(table.planes, _SAME[dtype])
        self.timing = ((table.edges / table.sigma).numpy(), table.sigma) if len(table.edges) else None
        depth, height, width = table.shape
        self.padded = (height + 4, width + 4, round_up(int(self.bundles[2].max()) + 1 + depth, STEPS))

    def _inside(self, volume: Tensor) -> Tensor:
        return volume[1:-3, 1:-3, -self.table.shape[0] :].permute(2, 0, 1)

    def _workspace(self, dtype: Any) -> tuple[Any, ...]:
        """A path's offsets and weights, its samples, and each time's shares and span."""
        room, times = round_up(max(self.padded) + 2 * WIDE, STEPS), self.table.data_shape[-1]
        weights, samples, shares = (aligned_zeros(shape, dtype) for shape in ((room, 2), (room,), (times + 1, room)))
        return aligned_zeros((room,), np.dtype(np.int32)), weights, samples, shares, np.zeros((times, 2), np.intp)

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
