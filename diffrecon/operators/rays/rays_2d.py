"""The ray-marching projector in 2D."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.cpu.joseph_2d_rows import joseph_rows
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon.geometry import Grid, rays_2d
from diffrecon.operators.core.kernel_autograd import Kernel
from diffrecon.operators.core.memory import remembered
from diffrecon.operators.rays.base import MarchingProjector


def _kernel(geometry: Any, grid: Grid, backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
    if backend == "numba":
        return backends.module(backend, "joseph_2d_mirrors").Mirrored2D(partial(rays_2d, geometry, grid), dtype, device)
    return backends.module(backend, "joseph_2d").Joseph2D(rays_2d(geometry, grid, dtype), device)


class JosephProjector(MarchingProjector):
    """Line integrals by linear interpolation in each row or column that a ray crosses."""

    def __init__(self, geometry: Any, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_kernel, geometry, grid))

    @property
    def _lists_rows(self) -> bool:
        return True

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        like = self._like(dtype, "cpu")
        return joseph_rows(remembered(self, "lines", like, lambda: rays_2d(self.geometry, self.grid, dtype)), rows)

    def _reference(self, like: Tensor) -> Kernel:
        return _kernel(self.geometry, self.grid, "torch", like.dtype, like.device)
