"""The collimator's blur of each SPECT plane, along the bins or along z, and its gradient for the taps.

Planes are as in ``spect_planes``. A source that is ``SHARED`` has one plane for all depths, as the data have.
"""

from typing import Any

import triton
import triton.language as tl

from diffrecon._kernels.gpu.launch import items


@triton.jit
def _both_sides(
    middle: tl.tensor, lag: tl.tensor, across: tl.tensor, z: tl.tensor, sizes: tl.tensor, ALONG_Z: tl.constexpr
) -> Any:
    """The sum of the two values at this distance, with zeros beyond the plane."""
    place, size, shift = z if ALONG_Z else across, sizes[3] if ALONG_Z else sizes[2], lag if ALONG_Z else lag * sizes[3]
    return tl.load(middle - shift, place >= lag, 0.0) + tl.load(middle + shift, place + lag < size, 0.0)


@triton.jit
def spect_blur(
    count: tl.tensor,
    source: tl.tensor,
    target: tl.tensor,
    taps: tl.tensor,
    lags: tl.tensor,
    sizes: tl.tensor,
    ALONG_Z: tl.constexpr,
    SHARED: tl.constexpr,
    SUMMED: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """A thread for each value of the target, which is ``SUMMED`` over the depths or else has them all."""
    item, live, group = items(count, BLOCK, INDEX)
    views, depths, bins, slices = sizes
    area = bins * slices
    plane = item // area * depths if SUMMED else item // area
    total = tl.zeros(item.shape, target.dtype.element_ty)
    for _ in range(depths if SUMMED else 1):
        first = group * views + plane // depths if SHARED else group * views * depths + plane
        middle, own = source + first * area + item % area, taps + plane * lags
        total += tl.load(middle) * tl.load(own)
        for lag in range(1, lags):
            total += _both_sides(middle, lag, item % area // slices, item % slices, sizes, ALONG_Z) * tl.load(own + lag)
        plane += 1
    tl.store(target + group * count + item, total, live)


@triton.jit
def spect_tap_gradients(
    count: tl.tensor,
    source: tl.tensor,
    pull: tl.tensor,
    target: tl.tensor,
    lags: tl.tensor,
    sizes: tl.tensor,
    ALONG_Z: tl.constexpr,
    SHARED: tl.constexpr,
    BLOCK: tl.constexpr,
    INDEX: tl.constexpr,
) -> None:
    """Those of ``<blur(source), pull>``, as ``(samples, views, depths, lags, slices)``."""
    item, live, group = items(count, BLOCK, INDEX)
    views, depths, bins, slices = sizes
    z, lag, plane = item % slices, item // slices % lags, group * views * depths + item // slices // lags
    middle, own = source + (plane // depths if SHARED else plane) * bins * slices + z, pull + plane * bins * slices + z
    total = tl.zeros(item.shape, target.dtype.element_ty)
    for across in range(bins):
        sides = _both_sides(middle + across * slices, lag, tl.zeros_like(z) + across, z, sizes, ALONG_Z)
        total += sides * tl.load(own + across * slices)
    tl.store(target + group * count + item, tl.where(lag == 0, total * 0.5, total), live)
