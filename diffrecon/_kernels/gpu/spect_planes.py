"""Between a volume and the planes that face each SPECT view, with attenuation and scatter.

Volumes are ``(samples, rows, columns, slices)`` with an empty border, and planes ``(samples, views, depths, bins,
slices)``. Neighbouring threads take neighbouring slices, so all their loads coalesce.
"""

from typing import Any

import triton
import triton.language as tl

from diffrecon._kernels.gpu.launch import items
from diffrecon._kernels.gpu.layout import BORDER
from diffrecon._kernels.gpu.march import SLACK, between

_FRAME = tl.constexpr(12)  # a view's entries: its frame, and the inverse of that


@triton.jit
def _place(frame: tl.tensor, depth: tl.tensor, across: tl.tensor) -> Any:
    """A sample's row or column."""
    return tl.load(frame) + tl.load(frame + 1) * depth + tl.load(frame + 2) * across


@triton.jit
def _thread(item: tl.tensor, group: tl.tensor, frames: tl.tensor, sizes: tl.tensor) -> Any:
    """A thread's line of samples, as its first row and column and their steps; its slice; and its first entry."""
    views, depths, bins, slices = sizes
    view, across = item // slices // bins, (item // slices % bins).to(frames.dtype.element_ty)
    frame = frames + view * _FRAME
    line = _place(frame, 0, across), tl.load(frame + 1), _place(frame + 3, 0, across), tl.load(frame + 4)
    return line, item % slices, (group * views + view) * depths * bins * slices + item % (bins * slices)


@triton.jit
def _sample(
    volume: tl.tensor, sample: tl.tensor, line: tl.tensor, depth: tl.tensor, z: tl.tensor, shape: tl.tensor
) -> Any:
    slices, rows, columns = shape
    row = tl.minimum(tl.maximum(line[0] + line[1] * depth, -1.0), rows * 1.0)
    column = tl.minimum(tl.maximum(line[2] + line[3] * depth, -1.0), columns * 1.0)
    top, left, width = tl.floor(row), tl.floor(column), columns + 2 * BORDER
    cell = (sample * (rows + 2 * BORDER) + top.to(tl.int32) + BORDER) * width + left.to(tl.int32) + BORDER
    near, far = volume + cell * slices + z, volume + (cell + width) * slices + z
    upper = between(tl.load(near), tl.load(near + slices), column - left)
    return between(upper, between(tl.load(far), tl.load(far + slices), column - left), row - top)


@triton.jit
def _constants(scatter: tl.tensor, SCATTER: tl.constexpr) -> Any:
    found = ()
    for k in tl.static_range(6 if SCATTER else 0):
        found = found + (tl.load(scatter + k),)
    return found


@triton.jit
def _scatter_weight(tau: tl.tensor, constants: tl.tensor) -> Any:
    """The weight, its derivative in τ, and those in the six constants."""
    c, gamma, p, q, r, s = constants
    primary, broad = tl.exp(-tau), tl.exp(-gamma * tau)
    excess, first, second = tl.maximum(c * broad - primary, 0.0), p + q * tau, r + s * tau
    lower = tl.minimum(first, second)
    share = tl.maximum(tl.minimum(lower, 1.0), 0.0)
    by_excess, by_share = tl.where(excess > 0, share, 0.0), tl.where((lower > 0) & (lower < 1), excess, 0.0)
    by_first = tl.where(first < second, by_share, 0.0)
    by_second, by_c = by_share - by_first, by_excess * broad
    slope = by_excess * primary - c * gamma * by_c + by_first * q + by_second * s
    return excess * share, slope, (by_c, -c * tau * by_c, by_first, by_first * tau, by_second, by_second * tau)


@triton.jit
def spect_turn(
    count: tl.tensor,
    planes: tl.tensor,
    volume: tl.tensor,
    mu: tl.tensor,
    maps: tl.tensor,
    scatter: tl.tensor,
    frames: tl.tensor,
    sizes: tl.tensor,
    shape: tl.tensor,
    IN_PLACE: tl.constexpr,
    ATTENUATES: tl.constexpr,
    SCATTER: tl.constexpr,
    NUDGE: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Fill the planes with weighted samples of the volume, or weight what they hold. ``mu`` is per step."""
    item, live, group = items(count, BLOCK, INDEX)
    line, z, entry = _thread(item, group, frames, sizes)
    constants, before = _constants(scatter, SCATTER), tl.zeros_like(line[0])
    for depth in range(sizes[1]):
        value = tl.load(planes + entry, live) if IN_PLACE else _sample(volume, group, line, depth, z, shape)
        if ATTENUATES:
            local = _sample(mu, group % maps, line, depth, z, shape)
            tau, before = before + local * 0.5, before + local
            value *= _scatter_weight(tau + NUDGE, constants)[0] if SCATTER else tl.exp(-tau)
        tl.store(planes + entry, value, live)
        entry += sizes[2] * sizes[3]


@triton.jit
def spect_changes(
    count: tl.tensor,
    planes: tl.tensor,
    volume: tl.tensor,
    mu: tl.tensor,
    maps: tl.tensor,
    scatter: tl.tensor,
    frames: tl.tensor,
    sizes: tl.tensor,
    shape: tl.tensor,
    to_scatter: tl.tensor,
    SCATTER: tl.constexpr,
    NUDGE: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Turn the gradient of the weighted planes into that of the map's planes, and into that of the scatter's constants.

    A sample of the map adds to the τ of all that lies behind it, so a second pass comes back toward the camera.
    """
    item, live, group = items(count, BLOCK, INDEX)
    line, z, entry = _thread(item, group, frames, sizes)
    constants, before = _constants(scatter, SCATTER), tl.zeros_like(line[0])
    sums = before, before, before, before, before, before
    for depth in range(sizes[1]):
        product = tl.load(planes + entry, live, 0.0) * _sample(volume, group, line, depth, z, shape)
        local = _sample(mu, group % maps, line, depth, z, shape)
        tau, before = before + local * 0.5, before + local
        if SCATTER:
            _, slope, by_constants = _scatter_weight(tau + NUDGE, constants)
            added = ()
            for k in tl.static_range(6):
                added = added + (sums[k] + product * by_constants[k],)
            sums = added
        else:
            slope = -tl.exp(-tau)
        tl.store(planes + entry, product * slope, live)
        entry += sizes[2] * sizes[3]
    for k in tl.static_range(6 if SCATTER else 0):
        tl.store(to_scatter + (group * 6 + k) * count + item, sums[k], live)
    tl.debug_barrier()
    behind = tl.zeros_like(before)
    for _depth in range(sizes[1]):
        entry -= sizes[2] * sizes[3]
        own = tl.load(planes + entry, live, 0.0)
        tl.store(planes + entry, behind + own * 0.5, live)
        behind += own


@triton.jit
def _first_near(inverse: tl.tensor, row: tl.tensor, column: tl.tensor) -> Any:
    """The first depth or bin whose samples can lie within one voxel of this one."""
    reach = tl.abs(tl.load(inverse + 1)) + tl.abs(tl.load(inverse + 2))
    return tl.ceil(_place(inverse, row, column) - reach - SLACK).to(tl.int32)


@triton.jit
def spect_turn_back(
    count: tl.tensor,
    planes: tl.tensor,
    volume: tl.tensor,
    frames: tl.tensor,
    sizes: tl.tensor,
    columns: tl.tensor,
    taps: tl.tensor,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Add to each voxel the samples that read it, among the nearest ``taps`` depths and bins. It has no border."""
    item, live, group = items(count, BLOCK, INDEX)
    (views, depths, bins, slices) = sizes
    real = volume.dtype.element_ty
    row, column, z = (item // slices // columns).to(real), (item // slices % columns).to(real), item % slices
    total = tl.load(volume + group * count + item, live)
    for view in range(views):
        frame = frames + view * _FRAME
        nearest, leftmost = _first_near(frame + 6, row, column), _first_near(frame + 9, row, column)
        down, right = tl.load(frame + 1), tl.load(frame + 4)
        for k in range(taps[1]):
            across = leftmost + k
            first_row, first_column = _place(frame, 0, across), _place(frame + 3, 0, across)
            for j in range(taps[0]):
                depth = nearest + j
                weight = tl.maximum(1 - tl.abs(first_row + down * depth - row), 0.0)
                weight *= tl.maximum(1 - tl.abs(first_column + right * depth - column), 0.0)
                exists = (depth >= 0) & (depth < depths) & (across >= 0) & (across < bins) & (weight > 0)
                entry = (((group * views + view) * depths + depth) * bins + across) * slices + z
                total += tl.load(planes + entry, exists, 0.0) * weight
    tl.store(volume + group * count + item, total, live)
