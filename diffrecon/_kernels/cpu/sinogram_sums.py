"""Sums along a bundle's path, and their transposes.

A bundle's ``members`` name the plane at each shift, or -1. ``data`` are one line's, ``(planes, times)``. Each function
adds to them, or adds them to ``memory`` if ``transposed``.
"""

from typing import Any

import numpy as np

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.joseph_3d import centred_cdf
from diffrecon._kernels.cpu.runtime import inline, kernel
from diffrecon._kernels.cpu.sinogram_paths import STEPS, narrow
from diffrecon._kernels.tables.rays_3d import REACH

#: Lanes of a bundle, whose two sums then fill half of AVX2's registers. Its last plane reads the last two.
WIDE = 32
_W, _S, _PAIR, _FOUR = (0,) * WIDE, (0,) * STEPS, (0,) * 2, (0,) * 4


@inline
def _pair(memory: Any, offsets: Any, k: int, shift: int) -> Any:
    return v.load(memory, offsets[np.uintp(k)] + shift, _PAIR)  # an unsigned index spares the test for a negative one


@inline
def _add_pair(memory: Any, offsets: Any, weights: Any, k: int, shift: int, value: Any) -> None:
    total = v.fma(value, v.load(weights, 2 * k, _PAIR), _pair(memory, offsets, k, shift))
    v.store(memory, offsets[np.uintp(k)] + shift, total)


@inline
def one_plane(memory: Any, path: Any, plane: int, work: Any, data: Any, transposed: bool) -> None:
    (count, _, apart), offsets, weights = path, work[0], work[1]
    if transposed:
        value = v.full(memory, data[plane, 0] * abs(apart), _PAIR)
        for k in range(count):
            _add_pair(memory, offsets, weights, k, 0, value)
        return
    total, whole = v.full(memory, 0, _FOUR), count // 4 * 4
    other = total
    for k in range(0, whole, 4):
        first = v.join(_pair(memory, offsets, k, 0), _pair(memory, offsets, k + 1, 0))
        second = v.join(_pair(memory, offsets, k + 2, 0), _pair(memory, offsets, k + 3, 0))
        total = v.fma(first, v.load(weights, 2 * k, _FOUR), total)
        other = v.fma(second, v.load(weights, 2 * k + 4, _FOUR), other)
    rest = v.fold(total + other)
    for k in range(whole, count):
        rest = v.fma(_pair(memory, offsets, k, 0), v.load(weights, 2 * k, _PAIR), rest)
    data[plane, 0] += v.total(rest) * abs(apart)


@inline
def _spread(members: Any, data: Any, length: float, values: Any, lead: int) -> None:
    """Each plane's datum at its shift, after ``lead`` zeros."""
    v.store(values, 0, v.full(values, 0, _W))
    v.store(values, lead, v.full(values, 0, _W))
    for shift, plane in enumerate(members):
        if plane >= 0:
            values[shift + lead] = data[plane, 0] * length


@kernel
def many_planes(memory: Any, path: Any, members: Any, work: Any, data: Any, transposed: bool) -> None:
    (count, _, apart), (offsets, weights, values) = path, work[:3]
    if transposed:
        _spread(members, data, abs(apart), values, 1)
        lower, upper = v.load(values, 1, _W), v.load(values, 0, _W)
        for k in range(count):
            total = v.fma(weights[k, 0], lower, v.fma(weights[k, 1], upper, v.load(memory, offsets[k], _W)))
            v.store(memory, offsets[k], total)
        return
    lower = upper = v.full(memory, 0, _W)
    for k in range(count):
        column = v.load(memory, offsets[k], _W)
        lower, upper = v.fma(weights[k, 0], column, lower), v.fma(weights[k, 1], column, upper)
    v.store(values, 0, lower)
    v.store(values, WIDE, upper)
    for shift, plane in enumerate(members):
        if plane >= 0:
            data[plane, 0] += (values[shift] + values[WIDE + shift + 1]) * abs(apart)


@kernel
def planes_between(memory: Any, path: Any, members: Any, phases: Any, work: Any, data: Any, transposed: bool) -> None:
    """Each plane lies its phase above its shift. So it reads two of three slices, as the step's own height decides.

    With ``room = 1 - height`` and ``m = max(room, phase)``, their weights are ``m - phase``, ``1 + room + phase - 2 m``
    and ``m - room``.
    """
    (count, _, apart), (offsets, weights, values) = path, work[:3]
    first, second, third = v.load(phases, 2, _W), v.load(phases, 1, _W), v.load(phases, 0, _W)
    zero = v.full(memory, 0, _W)
    if transposed:
        _spread(members, data, abs(apart), values, 2)
        low, middle, high = v.load(values, 2, _W), v.load(values, 1, _W), v.load(values, 0, _W)
        level, slope, middle = v.fma(middle, second, middle) - low * first, middle - high, -2 * middle
        for k in range(count):
            room = v.full(memory, weights[k, 0], _W)
            total = v.fma(v.maximum(room, first), low, v.fma(room, slope, level))
            other = v.fma(v.maximum(room, second), middle, v.load(memory, offsets[k], _W))
            v.store(memory, offsets[k], v.fma(v.maximum(room, third), high, other) + total)
        return
    low = middle = high = plain = sloped = zero
    for k in range(count):
        column, room = v.load(memory, offsets[k], _W), v.full(memory, weights[k, 0], _W)
        plain, sloped = plain + column, v.fma(room, column, sloped)
        low, middle = v.fma(v.maximum(room, first), column, low), v.fma(v.maximum(room, second), column, middle)
        high = v.fma(v.maximum(room, third), column, high)
    v.store(values, 0, low - first * plain)
    v.store(values, WIDE, v.fma(second, plain, plain) + sloped - 2 * middle)
    v.store(values, 2 * WIDE, high - sloped)
    for shift, plane in enumerate(members):
        if plane >= 0:
            data[plane, 0] += (values[shift] + values[WIDE + shift + 1] + values[2 * WIDE + shift + 2]) * abs(apart)


@inline
def _raised(offsets: Any, weights: Any, k: int, shift: int, phase: Any) -> tuple[Any, Any]:
    """A step's lower slice for a plane, and the way to the next."""
    height = weights[k, 1] + phase
    return offsets[np.uintp(k)] + shift + int(height), height - np.floor(height)


@inline
def _share_among_times(path: Any, timing: Any, shares: Any, spans: Any) -> None:
    """Each time-of-flight bin's span of steps, and its shares of them."""
    (count, start, apart), (edges, sigma), room = path, timing, shares.shape[1]
    start, rate = start / sigma, apart / sigma
    for t in range(len(spans)):
        low, high = narrow((0.0, float(count)), start, rate, edges[t] - REACH, edges[t + 1] + REACH)
        spans[t, 0], spans[t, 1] = (int(low) // STEPS * STEPS, min(int(high) + 1, count)) if low <= high else (0, 0)
        for k in range(spans[t, 0], spans[t, 1], STEPS):
            distance = v.fma(rate, v.ramp(shares, _S) + k, start)
            # The last row keeps the upper end of the bin before, which is this one's lower end.
            is_kept = t > 0 and spans[t - 1, 0] <= k < spans[t - 1, 1]
            below = v.load(shares, len(spans) * room + k, _S) if is_kept else centred_cdf(edges[t] - distance)
            above = centred_cdf(edges[t + 1] - distance)
            v.store(shares, t * room + k, v.maximum(above - below, 0) * abs(apart))
            v.store(shares, len(spans) * room + k, above)


@kernel
def timed_planes(
    memory: Any, path: Any, members: Any, phases: Any, timing: Any, work: Any, data: Any, transposed: bool
) -> None:
    """The shares serve all planes, and a plane's samples serve all its times."""
    (offsets, weights, samples, shares, spans, _), count, zero = work, path[0], v.full(memory, 0, _S)
    _share_among_times(path, timing, shares, spans)
    flat = memory.reshape(-1)
    for shift, plane in enumerate(members):
        phase = phases[shift + 2]
        if plane >= 0 and transposed:
            for k in range(0, count, STEPS):
                v.store(samples, k, zero)
            for t in range(len(spans)):
                value = v.full(memory, data[plane, t], _S)
                for k in range(spans[t, 0], spans[t, 1], STEPS):
                    share = v.load(shares, t * shares.shape[1] + k, _S)
                    v.store(samples, k, v.fma(value, share, v.load(samples, k, _S)))
            for k in range(0 if phase else count):
                _add_pair(memory, offsets, weights, k, shift, samples[k])
            for k in range(count if phase else 0):
                at, up = _raised(offsets, weights, k, shift, phase)
                flat[at] += samples[k] - up * samples[k]
                flat[at + 1] += up * samples[k]
        elif plane >= 0:
            for k in range(0 if phase else count):
                samples[k] = v.total(_pair(memory, offsets, k, shift) * v.load(weights, 2 * k, _PAIR))
            for k in range(count if phase else 0):
                at, up = _raised(offsets, weights, k, shift, phase)
                samples[k] = flat[at] + up * (flat[at + 1] - flat[at])
            v.store(samples, count, zero)
            for t in range(len(spans)):
                total = zero
                for k in range(spans[t, 0], spans[t, 1], STEPS):
                    total = v.fma(v.load(shares, t * shares.shape[1] + k, _S), v.load(samples, k, _S), total)
                data[plane, t] += v.total(total)
