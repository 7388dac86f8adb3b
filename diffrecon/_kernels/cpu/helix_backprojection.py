"""Weighted back-projection of a helix on the CPU. As for a circle, both arrays have z innermost."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.cone_beam_upright import STEPS, blend
from diffrecon._kernels.cpu.runtime import aligned_zeros, inline, kernel, parallel
from diffrecon._kernels.cpu.window import LANES, WINDOW, around
from diffrecon._kernels.tables.helix_map import LEAST_PRESENCE, NEAREST, HelixMap

_MARGIN, _DIRECTIONS = 2, 4  # zeros around the panel; directions whose views share the cache
_PIXELS = 512  # that share it
_L = (0,) * LANES


@inline
def _locate(form: Any, pixel: int, table: Any) -> Any:
    """In even half turns: the pixel's ``t`` and its fan angle. Then its inverse depths in even and odd ones."""
    row, column = pixel // table[0], pixel % table[0]
    t, s = form[0, 0] * row + form[0, 1] * column + form[0, 2], form[1, 0] * row + form[1, 1] * column + form[1, 2]
    gamma, cosine = math.asin(min(max(t, -1.0), 1.0)), math.sqrt(max(1 - t * t, 0.0))
    return t, gamma, 1 / max((cosine + s) * cosine, NEAREST), 1 / max((cosine - s) * cosine, NEAREST)


@inline
def _crossing(place: Any, view: int, directions: int, table: Any, data: Any, slices: int) -> Any:
    """The left bin, the right one's share, the first slice's row and the step to the next, and the slices seen."""
    _, centre, rate, middle, low, rise, climb = table
    sign, nearness = (-1, place[3]) if view // directions % 2 else (1, place[2])
    across = min(max(centre + _MARGIN + sign * place[0] * rate, 0.0), data.shape[1] - 2.0)
    start = middle + _MARGIN + (low - climb * (view * math.pi / directions + sign * place[1])) * nearness
    step = rise * nearness
    first, last = max(math.ceil((0.5 - start) / step), 0), min(math.ceil((data.shape[2] - 1.5 - start) / step), slices)
    return int(across), across - int(across), start, step, first, last


@kernel
def _gather_windows(
    first: int, last: int, forms: Any, table: Any, data: Any, volume: Any, lines: Any, sums: Any
) -> None:
    """Of ``lines``, the second holds the rows' presence. ``sums`` holds a direction's values and weights."""
    (views, bins, rows), slices, count = data.shape, volume.shape[1], len(forms)
    for band in range(first, last, _PIXELS):
        for block in range(0, count, _DIRECTIONS):
            for pixel in range(band, min(band + _PIXELS, last)):
                for direction in range(block, min(block + _DIRECTIONS, count)):
                    place = _locate(forms[direction], pixel, table)
                    for view in range(direction, views, count):
                        j, right, start, step, low, high = _crossing(place, view, count, table, data, slices)
                        if low < high:
                            at = (view * bins + j) * rows
                            blend(data, at, at + rows, (np.float32(1 - right), np.float32(right)), rows, lines, 0)
                            _add_view(lines, start, step, low // LANES * LANES, high, sums)
                    for k in range(0, slices, LANES):
                        seen, at = v.load(sums, slices + k, _L), pixel * slices + k
                        mean = v.load(sums, k, _L) * v.less(LEAST_PRESENCE, seen) / v.maximum(seen, LEAST_PRESENCE)
                        v.store(volume, at, v.load(volume, at, _L) + mean)
                        v.store(sums, k, seen * 0)
                        v.store(sums, slices + k, seen * 0)


@inline
def _add_view(lines: Any, start: float, step: float, low: int, high: int, sums: Any) -> None:
    for k in range(low, high, LANES):
        row = v.fma(step, v.ramp(lines, _L), start + step * k)
        for line in range(2):
            below, above, way = around(lines, line, row)
            at = line * sums.shape[1] + k
            v.store(sums, at, v.load(sums, at, _L) + v.fma(way, above - below, below))


@kernel
def _either_way(pixels: Any, own: Any, forms: Any, table: Any, data: Any, volume: Any, lines: Any, back: bool) -> None:
    """For these ranges of pixels and of directions, in any precision. ``lines`` holds the presence, and scratch."""
    (presence, seen), count, slices = lines, len(forms), volume.shape[1]
    for direction in range(*own):
        for pixel in range(*pixels):
            place = _locate(forms[direction], pixel, table)
            seen[:] = 0
            for view in range(direction, len(data), count):
                _, _, start, step, low, high = _crossing(place, view, count, table, data, slices)
                for k in range(low, high):
                    r = int(start + step * k)
                    seen[k] += presence[r] + (start + step * k - r) * (presence[r + 1] - presence[r])
            for view in range(direction, len(data), count):
                j, right, start, step, low, high = _crossing(place, view, count, table, data, slices)
                for k in range(low, high):
                    r, share = int(start + step * k), 1 / seen[k] if seen[k] > LEAST_PRESENCE else 0.0
                    upper = start + step * k - r
                    for tap in range(4):
                        weight = share * (right if tap & 1 else 1 - right) * (upper if tap >> 1 else 1 - upper)
                        if back:
                            data[view, j + (tap & 1), r + (tap >> 1)] += weight * volume[pixel, k]
                        else:
                            volume[pixel, k] += weight * data[view, j + (tap & 1), r + (tap >> 1)]


class Backprojection:
    def __init__(self, table: HelixMap, device: torch.device) -> None:
        self.forms, self.table = table.forms.double().contiguous().numpy(), (table.shape[2], *table.constants)
        self.slices, self.pixels = table.shape[0], math.prod(table.shape[1:])
        self.shape = table.views, len(table.presence), table.bins
        corners = np.array([[r, c, 1] for r in (0, table.shape[1]) for c in (0, table.shape[2])])
        farthest = np.hypot(*(self.forms[0] @ corners.T)).max()
        is_fine = farthest < 1 and table.constants[4] <= STEPS[1] * (1 - farthest) * math.sqrt(1 - farthest**2)
        self.windowed = LANES > 0 and table.forms.dtype == torch.float32 and is_fine
        self.above = _MARGIN + -(self.shape[1] + 2 * _MARGIN) % max(LANES, 1)  # zeros up to whole vectors
        self.presence = pad(table.presence, (_MARGIN, self.above)).numpy()
        self.cost = self.pixels * self.slices * len(self.forms) * 4

    def _gather(self, first: int, last: int, data: Any, volume: Any) -> None:
        if not self.windowed:
            self._scalar((first, last), (0, len(self.forms)), data, volume, back=False)
            return
        lines = aligned_zeros((2, data.shape[2] + 2 * WINDOW), data.dtype)
        lines[1, WINDOW:-WINDOW] = self.presence
        _gather_windows(
            first, last, self.forms, self.table, data, volume, lines, aligned_zeros((2, volume.shape[1]), data.dtype)
        )

    def _scatter(self, first: int, last: int, data: Any, volume: Any) -> None:
        self._scalar((0, self.pixels), (first, last), data, volume, back=True)

    def _scalar(self, pixels: Any, directions: Any, data: Any, volume: Any, back: bool) -> None:
        lines = self.presence, np.empty(volume.shape[1], data.dtype)
        _either_way(pixels, directions, self.forms, self.table, data, volume, lines, back)

    def forward(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), self.slices, self.pixels)
        for data, target in zip(y.view(len(y), *self.shape), x):
            volume = y.new_zeros(self.pixels, round_up(self.slices, LANES if self.windowed else 1))
            panels = pad(data.mT, (_MARGIN, self.above, _MARGIN, _MARGIN)).contiguous()
            parallel(self._gather, self.pixels, self.cost, panels, volume)
            target.copy_(volume.T[: self.slices])
        return x.flatten(1)

    def adjoint(self, x: Tensor) -> Tensor:
        views, rows, bins = self.shape
        y = x.new_zeros(len(x), views, bins + 2 * _MARGIN, len(self.presence))
        for volume, data in zip(x.view(len(x), self.slices, -1), y):
            parallel(self._scatter, len(self.forms), self.cost, data, volume.T.contiguous())
        return y[..., _MARGIN:-_MARGIN, _MARGIN : _MARGIN + rows].mT.flatten(1)
