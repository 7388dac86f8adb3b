"""The ray-marching projector in 3D, and in 2D with time of flight."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon._kernels import backends
from diffrecon._kernels.panels import Panels
from diffrecon._kernels.rays import Chunked, Rays
from diffrecon._kernels.rows import Rows
from diffrecon.geometry import Grid, ListMode
from diffrecon.geometry._cone import Cone
from diffrecon.operators._base import PIECE, KernelProjector, split_views
from diffrecon.operators._compiled import Kernel
from diffrecon.operators._joseph import JosephProjector

_CHUNK, _KEPT = 1 << 22, 1 << 23  # rays in one kernel, and in all that are kept


def ray_piece(geometry: Any, grid: Grid) -> Rays:
    points, directions = geometry.rays()
    points, directions, shape = grid._indices(points), grid._index_rates(directions), grid.shape
    if grid.ndim == 2:
        points, directions, shape = pad(points, (1, 0)), pad(directions, (1, 0)), (1, *shape)
    windows = geometry._windows()
    if windows is not None and len(geometry.shape) > 1:
        points, directions = points[..., None, :], directions[..., None, :]
    return Rays.through(points, directions, shape, windows)


def ray_table(geometry: Any, grid: Grid, dtype: torch.dtype) -> Rays:
    pieces = [ray_piece(geometry.subset(views), grid).to(dtype) for views in split_views(geometry, PIECE)]
    return Rays(pieces[0].shape, torch.cat([p.axis for p in pieces]), torch.cat([p.table for p in pieces]))


def ray_kernel(rays: Rays, backend: str, device: torch.device) -> Kernel:
    return backends.module(backend, "rays").Joseph3D(rays, device)


def _kernel(geometry: Any, grid: Grid, backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
    if isinstance(geometry, Cone):
        source, centre, across, up = geometry._vectors().unbind(1)
        corner = centre - source - (geometry.bins[1] - 1) / 2 * across - (geometry.bins[0] - 1) / 2 * up
        vectors = torch.stack([grid._indices(source), *map(grid._index_rates, (corner, across, up))], 1)
        return backends.module(backend, "cone").Cone(
            Panels(grid.shape, grid.spacing, vectors, geometry.bins), dtype, device
        )
    parts = [geometry.subset(views) for views in split_views(geometry, _CHUNK)]
    sizes = [math.prod(part.shape) for part in parts]

    def build(k: int) -> Kernel:
        return ray_kernel(ray_table(parts[k], grid, dtype), backend, device)

    return (
        build(0)
        if len(parts) == 1
        else Chunked(build, sizes, keep=sum(sizes) <= _KEPT * (8 if backend == "triton" else 1))
    )


class RayProjector(KernelProjector):
    """Line integrals by bilinear interpolation in each slice that a ray crosses."""

    def __init__(self, geometry: Any, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_kernel, geometry, grid))

    @property
    def _lists_rows(self) -> bool:
        return math.prod(self.range_shape) <= _KEPT

    def _taps(self, rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        def build() -> Kernel:
            return ray_kernel(ray_table(self.geometry, self.grid, like.dtype), "torch", like.device)

        return self._cached("reference", like, build).taps(rows.to(like.device))

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> Rows:
        like, width = self._like(dtype, "cpu"), math.prod(self.domain_shape)
        return Rows.join([Rows.from_taps(*self._taps(part, like), width) for part in rows.split(1024)])


def fixed_projector(geometry: Any, grid: Grid, backend: str) -> KernelProjector:
    planar = grid.ndim == 2 and geometry._windows() is None
    return (JosephProjector if planar else RayProjector)(geometry, grid, backend)


def rays_and_lines(rays: KernelProjector) -> tuple[KernelProjector, KernelProjector]:
    """A projector, and the one that integrates an attenuation map along its lines: the same without time of flight."""
    geometry = rays.geometry
    if geometry._windows() is None:
        return rays, rays
    untimed = geometry._untimed() if isinstance(geometry, ListMode) else geometry.replace(tof=None)
    return rays, fixed_projector(untimed, rays.grid, rays.backend)
