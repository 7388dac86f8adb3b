"""The SPECT projector: attenuation, collimator blur and scatter."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._kernels import backends
from diffrecon._kernels.tables.camera_planes import CameraPlanes
from diffrecon._modules import hold
from diffrecon._tensors import exact, match, safe_divide
from diffrecon.geometry import (
    Collimator,
    Grid,
    Invert,
    ParallelBeam,
    SPECTCamera,
    attenuation_of,
    centred,
    corner_radius,
    height_of,
    index_rates,
    indices_of,
    invert_slices,
    kept,
    mean_energy,
    overlaps,
    plane_of,
)
from diffrecon.operators._blur import REACH, blur, blur_matrix, gaussian_taps
from diffrecon.operators.core.kernel_autograd import CompiledMap
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import remembered, sensitivity_of
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.core.views import Views
from diffrecon.operators.emission.attenuation import attenuation_map, on_grid

#: Scatter is blurred exactly for these depths in mm, and shared between the two nearest for any other.
_DEPTHS = (0.0, 25.0, 55.0, 90.0, 135.0, 200.0, 300.0)
_WIDEST_BLUR = 1000.0  # mm, which is more than a whole camera
_ABOUT_EQUAL = 0.1  # a bin that is this much wider than a voxel errs no more than an equal one does at 45°

Taps = tuple[Tensor, Tensor]  # of a blur across the bins and along the rows, for each view and depth


def _kernel(planes: CameraPlanes, backend: str, dtype: torch.dtype, device: torch.device) -> Any:
    return backends.module(backend, "spect").Spect(planes, dtype, device)


class _Tables:
    """All that follows from the camera and the grid alone. Operators with other attenuation maps share it."""

    def __init__(self, geometry: SPECTCamera, grid: Grid, backend: str) -> None:
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self.subsets: dict[tuple[Any, ...], _Tables] = {}
        (rows, bins), (height, whole), plane = geometry.bins, geometry.spacing, plane_of(grid)

        # A bin that is wider than the voxels is sampled several times across, or voxels would slip between the bins.
        self.parts = max(math.ceil(whole / min(plane.spacing) - _ABOUT_EQUAL), 1)
        bins, self.width = bins * self.parts, whole / self.parts
        width = self.width

        # Empty slices carry the blur to rows beyond the grid.
        blurred = any(part is not None for part in (geometry.collimator, geometry.scatter, geometry.peaks))
        beyond = math.ceil((rows * height + 2 * abs(height_of(grid)) - grid.extent[0]) / (2 * grid.spacing[0]) - 1e-6)
        self.extra = max(beyond, 0) if blurred else 0
        slices, step = grid.shape[0] + 2 * self.extra, min(plane.spacing)
        self.to_rows = None
        if (rows, height) != (slices, grid.spacing[0]) or height_of(grid):
            self.to_rows = overlaps(rows, height, slices, grid.spacing[0], height_of(grid))

        depths = grid.shape[1] + 2 * math.ceil(corner_radius(grid) / step - grid.shape[1] / 2 + 1)
        toward, t = -centred(depths) * step, centred(bins) * width
        cos, sin = geometry.angles.cos(), geometry.angles.sin()
        across, along = torch.stack([cos, sin], 1), torch.stack([-sin, cos], 1)
        origin = indices_of(plane, toward[0] * along + t[0] * across)
        frames = torch.stack([origin, index_rates(plane, -step * along), index_rates(plane, width * across)], 2)
        self.distances = (geometry.radius[:, None] - toward).clamp_min(0)

        # Interpolation and the mean over a bin's parts already widen a point, so the collimator's blur leaves that out.
        fractions = (frames[..., :1] + frames[..., 2:] * torch.arange(bins, device="cpu")) % 1
        spread = (fractions * (1 - fractions)).mean(2) * (across.flip(1) * across.new_tensor(plane.spacing)) ** 2
        self.interpolation = spread.sum(1, keepdim=True) + (whole**2 - width**2) / 12

        planes = CameraPlanes((slices, *plane.shape), depths, bins, step, frames)
        self.map = CompiledMap(partial(_kernel, planes), backend, planes.shape, (len(frames), slices, bins))

    def beside(self, name: str, like: Tensor) -> Tensor:
        """One of the tables, on the device and in the precision of ``like``."""
        return kept(self, name, like, lambda: getattr(self, name).to(like))

    def subset(self, views: Views) -> "_Tables":
        if not isinstance(views, slice):
            return _Tables(self.geometry.subset(views), self.grid, self.backend)
        if (key := (views.start, views.stop, views.step)) not in self.subsets:
            with torch.inference_mode(False):
                self.subsets[key] = _Tables(self.geometry.subset(views), self.grid, self.backend)
        return self.subsets[key]


class SPECTProjector(LinearOperator):
    """Turns the volume to face each view, then attenuates and blurs it plane by plane."""

    attenuation: Tensor | None
    _is_opaque = True
    _keeps_subsets = True

    _is_unsigned = True

    def __init__(self, geometry: SPECTCamera, grid: Grid, backend: str, attenuation: Any) -> None:
        super().__init__(grid.shape, geometry.shape)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self.collimator, self.scatter = geometry.collimator, geometry.scatter
        if geometry.peaks is not None:
            self.of_peaks = nn.ModuleList(peak.collimator for peak in geometry.peaks if peak.collimator is not None)
        self._change({"attenuation": attenuation})
        self._tables = _Tables(geometry, grid, backend)
        self._radius = self._blur_radius()

    def replaceable(self) -> Shapes:
        return {"attenuation": self.grid.shape}

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "attenuation" not in changes:
            return
        mu = changes["attenuation"]
        if self.scatter is not None and mu is None:
            raise ValueError(
                "attenuation must be given for a camera with scatter, got None; it sets each voxel's depth"
            )
        hold(self, "attenuation", None if mu is None else attenuation_map(mu, self.grid))

    def forward(self, x: Tensor) -> Tensor:
        x, mu = self._broadcast(self._extend(x))
        blurs, channels = self._response(x.real)
        y = self._unscattered(x, False, mu, blurs)
        for weights, spread in channels:
            y = y + blur(self._tables.map(x, False, mu, *blurs[0], weights), spread)
        if self._tables.parts > 1:
            y = y.unflatten(-1, (-1, self._tables.parts)).mean(-1)
        with exact(y):
            return y if self._tables.to_rows is None else self._tables.beside("to_rows", y) @ y

    def adjoint(self, y: Tensor) -> Tensor:
        with exact(y):
            y, mu = self._broadcast(y if self._tables.to_rows is None else self._tables.beside("to_rows", y).T @ y)
        if self._tables.parts > 1:
            y = y.repeat_interleave(self._tables.parts, -1) / self._tables.parts
        blurs, channels = self._response(y.real)
        x = self._unscattered(y, True, mu, blurs)
        for weights, spread in channels:
            x = x + self._tables.map(blur(y, spread), True, mu, *blurs[0], weights)
        return x.narrow(-3, self._tables.extra, self.grid.shape[0])

    def _unscattered(self, given: Tensor, transposed: bool, mu: Tensor, blurs: list[Taps]) -> Tensor:
        if (peaks := self.geometry.peaks) is None:
            return self._tables.map(given, transposed, mu, *blurs[0], mu.new_empty(0))
        total, usual = sum(peak.share for peak in peaks), attenuation_of("water", mean_energy(peaks))
        maps = [mu * (attenuation_of("water", peak.energy) / usual) for peak in peaks]
        parts = (self._tables.map(given, transposed, own, *taps, mu.new_empty(0)) for own, taps in zip(maps, blurs))
        return sum((peak.share / total * part for peak, part in zip(peaks, parts)), given.new_zeros(()))

    def _collimators(self) -> list[Collimator | None]:
        """One for each peak."""
        if self.geometry.peaks is None:
            return [self.collimator]
        own: Any = iter(self.of_peaks)
        return [self.collimator if peak.collimator is None else next(own) for peak in self.geometry.peaks]

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        """Each voxel is divided by the mean share of its photons that reach the camera. The blur stays."""
        (_, columns), (height, width) = self.geometry.bins, self.geometry.spacing
        beam = kept(self.geometry, "beam", y, lambda: ParallelBeam(self.geometry.angles, columns, width))
        x = invert_slices(y, beam, height, self.grid, invert)
        if self.attenuation is None:
            return x
        return x * remembered(self, "chang", y.real, lambda: self._correction(y.real))

    def _correction(self, like: Tensor) -> Tensor:
        in_air = self._shallow_copy()
        in_air.scatter = None
        hold(in_air, "attenuation", None)
        return safe_divide(sensitivity_of(in_air, like), sensitivity_of(self, like), 3)

    def _extend(self, x: Tensor) -> Tensor:
        return pad(x, (0, 0, 0, 0, self._tables.extra, self._tables.extra)) if self._tables.extra else x

    def _broadcast(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The input with the map's batch, and the map as the kernels take it."""
        if self.attenuation is None:
            return x, x.real.new_empty(0)
        mu = self._extend(on_grid(match(self.attenuation, x), self.grid))
        batch = torch.broadcast_shapes(x.shape[:-3], mu.shape[:-3])
        mu = mu.expand(*batch, -1, -1, -1) if mu.shape[:-3].numel() > 1 else mu
        return x.expand(*batch, -1, -1, -1), mu.reshape(-1, mu.shape[-3:].numel())

    def _blur_radius(self) -> int:
        farthest = self._tables.distances.max().float()
        if not (widths := [own.sigma(farthest).detach() for own in self._collimators() if own is not None]):
            return 0
        widest = max(map(float, widths))
        if not widest <= _WIDEST_BLUR:
            raise ValueError(
                f"the collimator must blur by at most {_WIDEST_BLUR:g} mm, got {widest:.3g}; check its units"
            )
        return max(math.ceil(REACH * widest / min(self._tables.width, self.grid.spacing[0])), 2)

    def _response(self, like: Tensor) -> tuple[list[Taps], list[tuple[Tensor, list[Tensor]]]]:
        """Each peak's taps, and the weights and blur matrices of each depth's scatter."""

        def compute() -> Any:
            depths = range(0 if self.scatter is None else len(_DEPTHS))
            return [self._taps(own, like) for own in self._collimators()], [self._channel(k, like) for k in depths]

        return remembered(self, "response", like, compute)

    def _taps(self, collimator: Collimator | None, like: Tensor) -> Taps:
        if collimator is None:
            return (like.new_ones(*self._tables.distances.shape, 1),) * 2
        variance = collimator.sigma(self._tables.beside("distances", like)).to(like) ** 2
        if _checks.readable(variance) and not _checks.is_captured(variance):
            self._radius = self._blur_radius()
        remaining = (variance - self._tables.beside("interpolation", like)).clamp_min(0)
        across = gaussian_taps(remaining / self._tables.width**2, self._radius)
        return across, gaussian_taps(variance / self.grid.spacing[0] ** 2, self._radius)

    def _channel(self, k: int, like: Tensor) -> tuple[Tensor, list[Tensor]]:
        assert self.scatter is not None
        mu, one, sides = self.scatter.mu, like.new_ones(()), []
        for other in (k - 1, k + 1):  # lines that are 1 at this depth and 0 at its neighbours
            gap = _DEPTHS[k] - _DEPTHS[other] if 0 <= other < len(_DEPTHS) else math.inf
            sides += [1 - _DEPTHS[k] / gap, 1 / (gap * mu)]
        weights = torch.stack([one * value for value in (self.scatter.c1(), self.scatter.c2() / mu, *sides)])
        sigma, steps = self.scatter.sigma(one * _DEPTHS[k]).to(like), (self.grid.spacing[0], self._tables.width)
        sizes = self._tables.map.shapes[1][-2:]
        return weights.to(like), [blur_matrix(size, sigma / step) for size, step in zip(sizes, steps)]

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return () if self.attenuation is None else tuple(self.attenuation.shape[:-3])

    def _subset(self, views: Views) -> LinearOperator:
        part = self._shallow_copy()
        part._tables = self._tables.subset(views)
        part.geometry, part.range_shape = part._tables.geometry, part._tables.geometry.shape
        return part

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"
