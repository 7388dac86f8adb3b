"""The ray-marching projector in 3D, and in 2D with time of flight."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.chunks import Chunked, split_views
from diffrecon._kernels.tables.rays_3d import Rays3D
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon.geometry import Grid, cone_views, events_in_all, rays_3d, ring_lines, streamed_rays, timing_windows
from diffrecon.operators.core.kernel_autograd import Kernel
from diffrecon.operators.rays.base import MarchingProjector
from diffrecon.operators.rays.rays_2d import JosephProjector

_CHUNK, _KEPT = 1 << 22, 1 << 23  # rays in one kernel, and in all that are kept
_LONG_LIST = 1 << 20  # events; the tables of more would take twice their memory, and are made anew in each call
# Each chunk of such a list costs a pass over the volume, which then stays small beside the chunk's own rays.
_FEWEST_EVENTS, _VOXELS_FOR_AN_EVENT = 1 << 17, 8


def ray_kernel(rays: Rays3D, backend: str, device: torch.device) -> Kernel:
    return backends.module(backend, "joseph_3d").Joseph3D(rays, device)


def _kernel(geometry: Any, grid: Grid, backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
    if (panels := cone_views(geometry, grid)) is not None:
        return backends.module(backend, "cone_beam").Cone(panels, dtype, device)
    if backend != "torch" and (lines := ring_lines(geometry, grid)) is not None:
        return backends.module(backend, "sinogram").Sinogram(lines, dtype, device)
    is_long = events_in_all(geometry) > _LONG_LIST
    streams = is_long and backend != "triton"
    chunk = max(_FEWEST_EVENTS, math.prod(grid.shape) // _VOXELS_FOR_AN_EVENT) if streams else _CHUNK
    parts = [geometry.subset(views) for views in split_views(geometry.shape, min(chunk, _CHUNK))]
    sizes = [math.prod(part.shape) for part in parts]

    def build(k: int) -> Kernel:
        return ray_kernel((streamed_rays if is_long else rays_3d)(parts[k], grid, dtype), backend, device)

    if len(parts) == 1 and not streams:
        return build(0)
    room = _KEPT * (8 if backend == "triton" else 1)  # a GPU would wait longer for the host to rebuild them
    return Chunked(build, sizes, keep=sum(sizes) <= room and not streams)


class RayProjector(MarchingProjector):
    """Line integrals by bilinear interpolation in each slice that a ray crosses."""

    def __init__(self, geometry: Any, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_kernel, geometry, grid))

    @property
    def _lists_rows(self) -> bool:
        return math.prod(self.range_shape) <= _KEPT

    def _reference(self, like: Tensor) -> Kernel:
        return ray_kernel(rays_3d(self.geometry, self.grid, like.dtype), "torch", like.device)

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        like, width = self._like(dtype, "cpu"), math.prod(self.domain_shape)
        return SparseRows.join([SparseRows.from_taps(*self._taps(part, like), width) for part in rows.split(1024)])


def fixed_projector(geometry: Any, grid: Grid, backend: str) -> MarchingProjector:
    planar = grid.ndim == 2 and events_in_all(geometry) <= _LONG_LIST and timing_windows(geometry) is None
    return (JosephProjector if planar else RayProjector)(geometry, grid, backend)
