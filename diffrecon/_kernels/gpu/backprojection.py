"""The back-projection of FBP and FDK, with a thread for each voxel. Its transpose has one for each datum.

Both are gathers. A datum's voxels lie in a narrow wedge, which its thread follows through the image.
"""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.launch import items, launch
from diffrecon._kernels.gpu.layout import Images, at, group_size, grouped, of_samples, strides
from diffrecon._kernels.gpu.march import read
from diffrecon._kernels.gpu.spans import within
from diffrecon._kernels.reference import backprojection as reference
from diffrecon._kernels.tables.pixel_map import NEAREST, PixelMap

_NEAREST = tl.constexpr(NEAREST)
_WIDEST = math.pi / 2 - 1e-4  # the fan angle at which a tangent is still finite


@triton.jit
def arctan(x: tl.tensor) -> Any:
    for _ in tl.static_range(3):  # each pass halves the angle, until the series converges to double precision
        x = x / (1 + tl.sqrt(x * x + 1))
    series = tl.zeros_like(x)
    for k in tl.static_range(11):
        series = tl.full((), 1 / (21 - 2 * k), x.dtype) - x * x * series
    return 8 * x * series


@triton.jit
def six(entry: tl.tensor) -> Any:
    first = tl.load(entry), tl.load(entry + 1), tl.load(entry + 2)
    return first + (tl.load(entry + 3), tl.load(entry + 4), tl.load(entry + 5))


@triton.jit
def _seen(form: tl.tensor, row: tl.tensor, column: tl.tensor, detector: tl.tensor, CURVED: tl.constexpr) -> Any:
    """A pixel's bin, its weight and its inverse depth."""
    centre, curvature = detector[0], detector[1]
    nearness = 1 / tl.maximum(form[3] * row + form[4] * column + form[5], _NEAREST)
    place, weight = (form[0] * row + form[1] * column + form[2]) * nearness, nearness * nearness
    if CURVED:
        tangent = place * curvature
        place, weight = arctan(tangent) / curvature, weight / (1 + tangent * tangent)
    return place + centre, weight, nearness


@triton.jit
def _cell(place: tl.tensor, size: tl.tensor) -> Any:
    """In an axis with one zero before it and two after."""
    place = tl.minimum(tl.maximum(place, -1.0), size * 1.0)
    return tl.floor(place).to(tl.int32) + 1, place - tl.floor(place)


@triton.jit
def backproject(
    count: tl.tensor,
    padded: tl.tensor,
    image: tl.tensor,
    forms: tl.tensor,
    constants: tl.tensor,
    data_shape: tl.tensor,
    shape: tl.tensor,
    CURVED: tl.constexpr,
    FLAT: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    item, live, group = items(count, BLOCK, INDEX)
    views, rows, bins = data_shape
    detector = six(constants)
    real = image.dtype.element_ty
    row, column = (item // shape[2] % shape[1]).to(real), (item % shape[2]).to(real)
    middle, height = detector[2], detector[3] + detector[4] * (item // shape[2] // shape[1]).to(real)
    total = tl.zeros((BLOCK, SAMPLES), real)
    for view in range(views):
        place, weight, nearness = _seen(six(forms + 6 * view), row, column, detector, CURVED)
        left, right = _cell(place, bins)
        line, far = group * views + view, place
        if not FLAT:
            top, far = _cell(middle + height * nearness, rows)
            line = line * (rows + 3) + top
        total += read(padded, (line * (bins + 3) + left, far, right), bins + 3, FLAT, SAMPLES) * weight
    tl.store(of_samples(image, count, group, item, SAMPLES), total, live)


@triton.jit
def _side(form: tl.tensor, t: tl.tensor, steep: tl.tensor) -> Any:
    """The line on which ``u = t * depth``: its start, its slope, and how fast ``u - t * depth`` changes across it."""
    by_row, by_column = form[0] - t * form[3], form[1] - t * form[4]
    across = tl.where(steep, by_column, by_row)
    safe = tl.where(tl.abs(across) > 1e-12, across, 1.0)
    return (t * form[5] - form[2]) / safe, -tl.where(steep, by_row, by_column) / safe, across


@triton.jit
def _wedge(form: tl.tensor, low: tl.tensor, high: tl.tensor) -> Any:
    """Whether it is steep, and both sides' starts and slopes. One that does not cross the lines has no sides."""
    t = (low + high) / 2
    steep = tl.abs(form[1] - t * form[4]) >= tl.abs(form[0] - t * form[3])
    a, da, first = _side(form, low, steep)
    b, db, second = _side(form, high, steep)
    crosses = (tl.minimum(first, second) > 1e-12) | (tl.maximum(first, second) < -1e-12)
    return steep, tl.where(crosses, a, -1e30), da, tl.where(crosses, b, 1e30), db


@triton.jit
def spread(
    count: tl.tensor,
    memory: tl.tensor,
    data: tl.tensor,
    forms: tl.tensor,
    constants: tl.tensor,
    edges: tl.tensor,
    data_shape: tl.tensor,
    shape: tl.tensor,
    CURVED: tl.constexpr,
    FLAT: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """``edges`` holds ``u / depth`` for each bin, and for one more on both sides."""
    item, live, group = items(count, BLOCK, INDEX)
    _, rows, bins = data_shape
    detector = six(constants)
    real = data.dtype.element_ty
    middle, low, rise = detector[2], detector[3], detector[4]
    form, own_row, own_bin = six(forms + item // bins // rows * 6), (item // bins % rows).to(real), item % bins
    steep, a, da, b, db = _wedge(form, tl.load(edges + own_bin), tl.load(edges + own_bin + 2))
    lines, size = tl.where(steep, shape[1], shape[2]), tl.where(steep, shape[2], shape[1])
    origin, forward, down = strides(tl.where(steep, 1, 2), group, shape, FLAT)
    total = tl.zeros((BLOCK, SAMPLES), real)
    for k in range(tl.max(lines)):
        first, taps = within(a + da * k, b + db * k, size)
        taps = tl.where(k < lines, taps, 0)
        for tap in range(tl.max(taps)):
            row, column = tl.where(steep, k, first + tap).to(real), tl.where(steep, first + tap, k).to(real)
            place, weight, nearness = _seen(form, row, column, detector, CURVED)
            weight *= tl.maximum(1 - tl.abs(place - own_bin), 0.0)
            cell = origin + k * forward + first + tap
            if FLAT:
                total += tl.load(at(memory, tl.where(tap < taps, cell, 0), SAMPLES)) * weight
            else:
                level, half = ((own_row - middle) / nearness - low) / rise, 1 / (nearness * rise)
                lowest, slices = within(level - half, level + half, shape[0])
                slices = tl.where(tap < taps, slices, 0)
                for up in range(tl.max(slices)):
                    z = lowest + up
                    share = tl.maximum(1 - tl.abs(middle + (low + rise * z) * nearness - own_row), 0.0)
                    total += tl.load(at(memory, tl.where(up < slices, cell + z * down, 0), SAMPLES)) * (weight * share)
    tl.store(of_samples(data, count, group, item, SAMPLES), total, live)


class Backprojection:
    def __init__(self, pencils: PixelMap, device: torch.device) -> None:
        slices, rows, *heights = pencils.heights or (1, 1, 0, 0, 0)
        self.reference, self.flat = reference.Backprojection(pencils, device), pencils.heights is None
        self.sizes = (len(pencils.forms), rows, pencils.bins), (slices, *pencils.shape)
        constants = pencils.forms.new_tensor([pencils.centre, pencils.curvature, *heights, 0])
        self.tables = self.reference.forms.contiguous(), constants.to(device)
        self.constants: Any = {"CURVED": bool(pencils.curvature), "FLAT": self.flat}
        edges = torch.arange(-1, pencils.bins + 1, dtype=torch.float64, device="cpu") - pencils.centre
        if pencils.curvature:
            edges = (edges * pencils.curvature).clamp(-_WIDEST, _WIDEST).tan() / pencils.curvature
        self.edges = edges.to(device, constants.dtype)
        corners = constants.new_tensor(
            [[r, c, 1] for r in (0, pencils.shape[0] - 1) for c in (0, pencils.shape[1] - 1)]
        )
        self.is_in_front = bool((pencils.forms[:, 1] @ corners.T).min() > NEAREST)

    def forward(self, y: Tensor) -> Tensor:
        (views, rows, bins), samples = self.sizes[0], group_size(len(y))
        below = 0 if self.flat else 1
        padded = y.new_zeros(len(y) // samples, views, rows + 3 * below, bins + 3, samples)
        padded[:, :, below : below + rows, 1:-2] = grouped(y.view(len(y), views, rows, bins), samples)
        x = y.new_empty(len(y), self.reference.outputs)
        arguments = padded, x, *self.tables, *self.sizes
        launch(backproject, x.shape[1], len(padded), *arguments, SAMPLES=samples, **self.constants)
        return x

    def adjoint(self, x: Tensor) -> Tensor:
        if not self.is_in_front:  # a pixel behind a source lies in no wedge
            return self.reference.adjoint(x)
        images = Images(x, self.sizes[1], self.flat, group_size(len(x))).fill(x)
        y = x.new_empty(len(x), self.reference.inputs)
        arguments = images.memory, y, *self.tables, self.edges, *self.sizes
        launch(spread, y.shape[1], images.groups, *arguments, warps=1, SAMPLES=images.samples, **self.constants)
        return y
