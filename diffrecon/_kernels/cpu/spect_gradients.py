"""One view's gradients of ``<project(volume), data>`` for the attenuation map, the blurs and the scatter's constants.

A pass away from the camera finds how each sample's share of the product changes with its τ. A voxel of the map adds to
the τ of all that lies behind it, so a pass back toward the camera sums those changes. An empty gradient is not wanted.
"""

from typing import Any

import numpy as np

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.spect_planes import (
    LANES,
    attenuation_before,
    blur,
    clear,
    corners_of,
    crossing,
    deposit,
    radius_of,
    sample,
)
from diffrecon._kernels.tables.camera_planes import NUDGE

_L = (0,) * LANES


@inline
def _scatter_weight(tau: Any, scatter: Any) -> tuple[Any, Any, Any]:
    """The weight, its derivative in τ, and those in the six constants."""
    c, gamma, p, q, r, s = scatter[0], scatter[1], scatter[2], scatter[3], scatter[4], scatter[5]
    tau = tau + NUDGE * np.finfo(scatter.dtype).eps
    primary, broad = v.exp(0 - tau), v.exp(-gamma * tau)
    excess, first, second = c * broad - primary, v.fma(q, tau, p), v.fma(s, tau, r)
    lower = v.minimum(first, second)
    share = v.maximum(v.minimum(lower, 1), 0)
    by_excess = share * v.less(0, excess)
    by_share = v.maximum(excess, 0) * v.less(0, lower) * v.less(lower, 1)
    by_first = by_share * v.less(first, second)
    by_second = by_share - by_first
    slope = by_excess * (primary - c * gamma * broad) + by_first * q + by_second * s
    by_c = by_excess * broad
    return (
        v.maximum(excess, 0) * share,
        slope,
        (by_c, -c * tau * by_c, by_first, by_first * tau, by_second, by_second * tau),
    )


@inline
def _add_tap_gradients(signal: Any, pull: Any, start: int, pitch: int, stride: int, span: Any, gradient: Any) -> None:
    """Those of ``<blur(signal), pull>`` over a span of bins. Bin ``u`` of ``signal`` is at ``start + u * pitch``."""
    slices = pull.shape[1]
    for k in range(len(gradient)):
        total = v.full(pull, 0, _L)
        for u in range(span[0], span[1]):
            for z in range(0, slices, LANES):
                at = start + u * pitch + z
                both = v.load(signal, at - k * stride, _L) + v.load(signal, at + k * stride, _L)
                total = v.fma(both, v.load(pull, u * slices + z, _L), total)
        gradient[k] += v.total(total) * (1 if k else 0.5)


@kernel
def differentiate(volume: Any, frame: Any, parameters: Any, work: Any, data: Any, gradients: Any) -> None:
    """Add to ``gradients``, which are ordered like ``parameters``. The scatter's has a vector for each constant."""
    (mu, across, along, scatter), (to_mu, to_across, to_along, to_scatter) = parameters, gradients
    taus, narrow, wide, weighted, pull, changes = work
    (bins, slices), pitch = data.shape, narrow.shape[1]
    inset, side = (pitch - slices) // 2, (len(wide) - bins) // 2
    clear(taus, 0, taus.size)
    for at in range(0, data.size, LANES):
        v.store(wide, side * slices + at, v.load(data, at, _L))
    for depth in range(len(across)):
        span = first, last = crossing(frame, depth, bins, volume)
        radius = radius_of(across[depth])
        for u in range(first, last):
            for z in range(0, slices, LANES):
                spread = blur(wide, (side + u) * slices + z, slices, across[depth], radius)
                v.store(narrow, u * pitch + inset + z, spread)
        radius = radius_of(along[depth])
        for u in range(first, last):
            corners = corners_of(frame, depth, u, volume)
            for z in range(0, slices, LANES):
                at, value = u * slices + z, sample(volume, corners, z)
                if len(mu):
                    tau = attenuation_before(mu, corners, z, taus, at)
                    product = value * blur(narrow, u * pitch + inset + z, 1, along[depth], radius)
                    if len(scatter):
                        weight, slope, by_constants = _scatter_weight(tau, scatter)
                        for k in range(len(to_scatter)):
                            v.store(
                                to_scatter,
                                k * LANES,
                                v.fma(product, by_constants[k], v.load(to_scatter, k * LANES, _L)),
                            )
                    else:
                        weight = v.exp(0 - tau)
                        slope = 0 - weight
                    if len(to_mu):
                        v.store(changes, depth * data.size + at, product * slope)
                    value = value * weight
                v.store(weighted, u * pitch + inset + z, value)
                v.store(pull, at, value)
        if len(to_along):
            _add_tap_gradients(narrow, pull, inset, pitch, 1, span, to_along[depth])
        if len(to_across):
            for u in range(first, last):
                for z in range(0, slices, LANES):
                    v.store(pull, u * slices + z, blur(weighted, u * pitch + inset + z, 1, along[depth], radius))
            _add_tap_gradients(wide, pull, side * slices, slices, slices, span, to_across[depth])
    if len(to_mu):
        _toward_the_camera(frame, changes, taus, to_mu)


@inline
def _toward_the_camera(frame: Any, changes: Any, behind: Any, to_mu: Any) -> None:
    depths, bins, slices = changes.shape
    clear(behind, 0, behind.size)
    for depth in range(depths - 1, -1, -1):
        first, last = crossing(frame, depth, bins, to_mu)
        for u in range(first, last):
            corners = corners_of(frame, depth, u, to_mu)
            for z in range(0, slices, LANES):
                own, others = v.load(changes, (depth * bins + u) * slices + z, _L), v.load(behind, u * slices + z, _L)
                v.store(behind, u * slices + z, others + own)
                deposit(to_mu, corners, z, v.fma(own, 0.5, others))
