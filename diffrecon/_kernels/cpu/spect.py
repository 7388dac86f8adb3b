"""The SPECT projector on the CPU, with z as the vector axis.

One pass over a view's planes rotates, attenuates and blurs, so no rotated volume is ever stored. Volumes are
``(1 + rows + 2, 1 + columns + 2, slices)``, with the slices padded to whole vectors.
"""

from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.cpu import vector as v
from diffrecon._kernels.cpu.batch_vectors import round_up
from diffrecon._kernels.cpu.runtime import aligned_zeros, inline, kernel, parallel
from diffrecon._kernels.reference import spect as reference
from diffrecon._kernels.tables.camera_planes import CameraPlanes

LANES = 16
_L = (0,) * LANES


@inline
def _crossing(frame: Any, depth: int, bins: int, volume: Any) -> tuple[int, int]:
    """The first and the end bin at which a plane touches the volume."""
    low, high = 0.0, bins - 1.0
    for axis in range(2):
        start, rate = frame[axis, 0] + frame[axis, 1] * depth, frame[axis, 2] if abs(frame[axis, 2]) > 1e-9 else 1e-9
        a, b = (-1 - start) / rate, (volume.shape[axis] - 3 - start) / rate
        low, high = max(low, min(a, b)), min(high, max(a, b))
    return (int(low), min(int(high) + 2, bins)) if low <= high else (0, 0)


@inline
def _corners(frame: Any, depth: int, u: int, volume: Any) -> Any:
    """The offsets of a sample's upper and lower left corner, and the four weights."""
    row = min(max(frame[0, 0] + frame[0, 1] * depth + frame[0, 2] * u + 1, 0.0), volume.shape[0] - 2.0)
    column = min(max(frame[1, 0] + frame[1, 1] * depth + frame[1, 2] * u + 1, 0.0), volume.shape[1] - 2.0)
    down, right = v.full(volume, row - int(row), _L), v.full(volume, column - int(column), _L)
    upper, both = (int(row) * volume.shape[1] + int(column)) * volume.shape[2], down * right
    return upper, upper + volume.shape[1] * volume.shape[2], (1 - down) * (1 - right), right - both, down - both, both


@inline
def _sample(volume: Any, corners: Any, z: int) -> Any:
    upper, lower, a, b, c, d = corners
    beside = z + volume.shape[2]
    first = v.fma(a, v.load(volume, upper + z, _L), b * v.load(volume, upper + beside, _L))
    return first + v.fma(c, v.load(volume, lower + z, _L), d * v.load(volume, lower + beside, _L))


@inline
def _attenuate(value: Any, mu: Any, corners: Any, z: int, taus: Any, at: int, scatter: Any) -> Any:
    """Weight a sample by what lies between it and the camera, and add its own attenuation to that."""
    if not len(mu):
        return value
    local, before = _sample(mu, corners, z), v.load(taus, at, _L)
    v.store(taus, at, before + local)
    tau = v.fma(local, 0.5, before)
    weight = v.exp(0 - tau)
    if len(scatter):
        share = v.minimum(v.minimum(v.fma(scatter[3], tau, scatter[2]), v.fma(scatter[5], tau, scatter[4])), 1)
        weight = v.maximum(scatter[0] * v.exp(-scatter[1] * tau) - weight, 0) * v.maximum(share, 0)
    return value * weight


@inline
def _radius(taps: Any) -> int:
    radius = len(taps) - 1
    while radius and taps[radius] == 0:
        radius -= 1
    return radius


@inline
def _blur(source: Any, at: int, stride: int, taps: Any, radius: int) -> Any:
    total = taps[0] * v.load(source, at, _L)
    for k in range(1, radius + 1):
        total = v.fma(taps[k], v.load(source, at - k * stride, _L) + v.load(source, at + k * stride, _L), total)
    return total


@inline
def _clear(array: Any, begin: int, end: int) -> None:
    for at in range(begin, end, LANES):
        v.store(array, at, v.full(array, 0, _L))


@kernel
def _project(volume: Any, mu: Any, frame: Any, across: Any, along: Any, scatter: Any, work: Any, data: Any) -> None:
    """One view. ``narrow`` has zeros on both sides along z, and ``wide`` along the bins."""
    taus, narrow, wide = work
    (bins, slices), pitch = data.shape, narrow.shape[1]
    inset, side = (pitch - slices) // 2, (len(wide) - bins) // 2
    _clear(taus, 0, taus.size)
    for depth in range(len(across)):
        first, last = _crossing(frame, depth, bins, volume)
        for u in range(first, last):
            corners = _corners(frame, depth, u, volume)
            for z in range(0, slices, LANES):
                value = _attenuate(_sample(volume, corners, z), mu, corners, z, taus, u * slices + z, scatter)
                v.store(narrow, u * pitch + inset + z, value)
        radius = _radius(along[depth])
        for u in range(first, last):
            for z in range(0, slices, LANES):
                v.store(wide, (side + u) * slices + z, _blur(narrow, u * pitch + inset + z, 1, along[depth], radius))
        radius = _radius(across[depth])
        _clear(wide, (side + first - 2 * radius) * slices, (side + first) * slices)
        _clear(wide, (side + last) * slices, (side + last + 2 * radius) * slices)
        for at in range(max(first - radius, 0) * slices, min(last + radius, bins) * slices, LANES):
            v.store(data, at, v.load(data, at, _L) + _blur(wide, side * slices + at, slices, across[depth], radius))


@kernel
def _backproject(volume: Any, mu: Any, frame: Any, across: Any, along: Any, scatter: Any, work: Any, data: Any) -> None:
    taus, narrow, wide = work
    (bins, slices), pitch = data.shape, narrow.shape[1]
    inset, side = (pitch - slices) // 2, (len(wide) - bins) // 2
    _clear(taus, 0, taus.size)
    for at in range(0, data.size, LANES):
        v.store(wide, side * slices + at, v.load(data, at, _L))
    for depth in range(len(across)):
        first, last = _crossing(frame, depth, bins, volume)
        radius = _radius(across[depth])
        for u in range(first, last):
            for z in range(0, slices, LANES):
                v.store(
                    narrow, u * pitch + inset + z, _blur(wide, (side + u) * slices + z, slices, across[depth], radius)
                )
        radius = _radius(along[depth])
        for u in range(first, last):
            corners = upper, lower, a, b, c, d = _corners(frame, depth, u, volume)
            for z in range(0, slices, LANES):
                value = _blur(narrow, u * pitch + inset + z, 1, along[depth], radius)
                value = _attenuate(value, mu, corners, z, taus, u * slices + z, scatter)
                for at, weight in ((upper + z, a), (upper + slices + z, b), (lower + z, c), (lower + slices + z, d)):
                    v.store(volume, at, v.fma(weight, value, v.load(volume, at, _L)))


class Spect:
    def __init__(self, planes: CameraPlanes, dtype: torch.dtype, device: torch.device) -> None:
        self.planes, self.frames = planes, planes.frames.double().contiguous().numpy()
        self.slices, rows, columns = planes.shape
        self.padded = (rows + 3, columns + 3, round_up(self.slices, LANES))
        self.data_shape = (len(self.frames), planes.bins, self.padded[2])
        self.products = reference.Spect(planes, dtype, device).products

    def _inside(self, volume: Tensor) -> Tensor:
        return volume[1:-2, 1:-2, : self.slices].permute(2, 0, 1)

    def _pad(self, x: Tensor) -> Tensor:
        volume = x.new_zeros(self.padded)
        self._inside(volume).copy_(x.view(self.planes.shape))
        return volume

    def _maps(self, mu: Tensor, batch: int) -> Any:
        """Each sample's attenuation per step."""
        for k in range(batch):
            if k == 0 or len(mu) > 1:
                current = self._pad(mu[k % len(mu)]).mul_(self.planes.step) if mu.numel() else mu.new_empty(0, 0, 0)
            yield current

    def _run(self, function: Any, volumes: Tensor, mu: Tensor, data: Tensor, pieces: int, *others: Tensor) -> None:
        """Share the views among ``pieces`` tasks, each with its own volume if there are several."""
        views, bins, slices = self.data_shape

        def tasks(
            first: int, last: int, volumes: Any, mu: Any, data: Any, across: Any, along: Any, scatter: Any
        ) -> None:
            inset, side = round_up(along.shape[2] - 1, LANES), 2 * across.shape[2]
            shapes = (bins, slices), (bins, slices + 2 * inset), (bins + 2 * side, slices)
            work = tuple(aligned_zeros(shape, data.dtype) for shape in shapes)
            for view in range(views * first // pieces, views * last // pieces):
                blurs = across[view], along[view]
                function(volumes[first % len(volumes)], mu, self.frames[view], *blurs, scatter, work, data[view])

        parallel(tasks, pieces, views * volumes[0].numel(), volumes, mu, data, *(t.contiguous() for t in others))

    def forward(self, x: Tensor, mu: Tensor, *others: Tensor) -> Tensor:
        y = x.new_zeros(len(x), *self.data_shape)
        for image, data, attenuation in zip(x, y, self._maps(mu, len(x))):
            self._run(_project, self._pad(image)[None], attenuation, data, torch.get_num_threads(), *others)
        return (y[..., : self.slices].mT * self.planes.step).reshape(len(x), -1)

    def adjoint(self, y: Tensor, mu: Tensor, *others: Tensor) -> Tensor:
        x, data = y.new_empty(len(y), *self.planes.shape), y.new_zeros(self.data_shape)
        pieces = min(torch.get_num_threads(), len(data))
        for image, given, attenuation in zip(x, y, self._maps(mu, len(y))):
            data[..., : self.slices] = given.view(len(data), self.slices, -1).mT * self.planes.step
            volumes = y.new_zeros(pieces, *self.padded)
            self._run(_backproject, volumes, attenuation, data, pieces, *others)
            image.copy_(self._inside(volumes.sum(0)))
        return x.flatten(1)
