"""Weighted back-projection of a helix, with a thread for each voxel. Its transpose adds to the data atomically."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.backprojection import arctan, six
from diffrecon._kernels.gpu.launch import atomics_allowed, items, launch
from diffrecon._kernels.reference import helix_backprojection as reference
from diffrecon._kernels.tables.helix_map import LEAST_PRESENCE, NEAREST, HelixMap

_NEAREST, _LEAST = tl.constexpr(NEAREST), tl.constexpr(LEAST_PRESENCE)


@triton.jit
def _between(place: tl.tensor, size: tl.tensor) -> Any:
    """The cells on both sides, kept within the axis, and their weights, which are zero beyond it."""
    place = tl.minimum(tl.maximum(place, -1.0), size * 1.0)
    cell, way = tl.floor(place).to(tl.int32), place - tl.floor(place)
    weights = tl.where((cell >= 0) & (cell < size), 1 - way, 0.0), tl.where(cell + 1 < size, way, 0.0)
    return (tl.minimum(tl.maximum(cell, 0), size - 1), tl.minimum(cell + 1, size - 1)) + weights


@triton.jit
def _rows(
    ray: tl.tensor, half: tl.tensor, view: tl.tensor, constants: tl.tensor, step: tl.tensor, rows: tl.tensor
) -> Any:
    gamma, cosine, s, height = ray
    sign = 1 - 2 * (half % 2)
    depth = tl.maximum((cosine + sign * s) * cosine, _NEAREST)
    return _between(constants[2] + (height - constants[5] * (view * step + sign * gamma)) / depth, rows)


@triton.jit
def weigh(
    count: tl.tensor,
    data: tl.tensor,
    image: tl.tensor,
    forms: tl.tensor,
    presence: tl.tensor,
    numbers: tl.tensor,
    data_shape: tl.tensor,
    shape: tl.tensor,
    turns: tl.tensor,
    BACK: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """``turns`` holds the directions, and how many half turns around its own height can see a voxel."""
    item, live, sample = items(count, BLOCK, INDEX)
    views, rows, bins = data_shape
    constants, step = six(numbers), tl.load(numbers + 6)
    real = image.dtype.element_ty
    row, column = (item // shape[2] % shape[1]).to(real), (item % shape[2]).to(real)
    height = constants[3] + constants[4] * (item // shape[2] // shape[1]).to(real)
    first = tl.maximum(tl.floor(height / (constants[5] * step * turns[0])).to(tl.int32) - turns[1] // 2, 0)
    total = tl.load(image + sample * count + item) if BACK else tl.zeros((BLOCK, 1), real)
    for direction in range(turns[0]):
        form = six(forms + 6 * direction)
        t, s = form[0] * row + form[1] * column + form[2], form[3] * row + form[4] * column + form[5]
        cosine = tl.sqrt(tl.maximum(1 - t * t, _NEAREST * _NEAREST))
        ray, seen = (arctan(t / cosine), cosine, s, height), tl.zeros((BLOCK, 1), real)
        for k in range(turns[1]):
            view = (first + k) * turns[0] + direction
            low, high, lower, upper = _rows(ray, first + k, view, constants, step, rows)
            seen += tl.where(view < views, lower * tl.load(presence + low) + upper * tl.load(presence + high), 0.0)
        share = tl.where(seen > _LEAST, 1 / tl.maximum(seen, _LEAST), 0.0)
        for k in range(turns[1]):
            view = (first + k) * turns[0] + direction
            heights = _rows(ray, first + k, view, constants, step, rows)
            sides = _between(constants[0] + (1 - 2 * ((first + k) % 2)) * t * constants[1], bins)
            for tap in tl.static_range(4):
                weight = share * heights[2 + tap // 2] * sides[2 + tap % 2]
                cell = data + ((sample * views + view) * rows + heights[tap // 2]) * bins + sides[tap % 2]
                wanted = live & (view < views) & (weight > 0)
                if BACK:
                    tl.atomic_add(cell, weight * total, wanted, sem="relaxed")
                else:
                    total += weight * tl.load(cell, wanted, 0.0)
    if not BACK:
        tl.store(image + sample * count + item, total, live)


class Backprojection:
    def __init__(self, table: HelixMap, device: torch.device) -> None:
        self.reference = reference.Backprojection(table, device)
        directions, rows = len(table.forms), len(table.presence)
        _, _, middle, _, _, climb = table.constants
        numbers = table.forms.new_tensor([*table.constants, math.pi / directions]).to(device)
        # No voxel is deeper than twice the axis, and its fan angle shifts the source by less than half a turn.
        reach = 2 * (max(middle, rows - 1 - middle) + 1) / abs(climb * math.pi)
        halves = 2 * math.ceil(reach + 2) + 1
        self.tables = self.reference.forms.contiguous(), self.reference.presence, numbers
        self.sizes = (table.views, rows, table.bins), table.shape, (directions, halves)

    def forward(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), self.reference.outputs)
        launch(weigh, x.shape[1], len(x), y, x, *self.tables, *self.sizes, BACK=False)
        return x

    def adjoint(self, x: Tensor) -> Tensor:
        if not atomics_allowed():
            return self.reference.adjoint(x)
        y = x.new_zeros(len(x), self.reference.inputs)
        launch(weigh, x.shape[1], len(x), y, x, *self.tables, *self.sizes, BACK=True)
        return y
