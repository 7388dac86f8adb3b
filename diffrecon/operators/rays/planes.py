"""The 3D Radon transform."""

import math
from functools import partial

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.chunks import Chunked
from diffrecon._kernels.tables.pixel_map import PixelMap
from diffrecon.geometry import Grid, Radon3D, signed_steps
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.rays.base import KernelProjector


class _Kernel:
    """Each voxel is shared between its two nearest planes. Slice by slice, that is the transpose of FBP's kernel."""

    def __init__(self, geometry: Radon3D, grid: Grid, backend: str, dtype: torch.dtype, device: torch.device) -> None:
        z, y, x = grid.coordinates()
        _, dy, dx = signed_steps(grid)
        nx, ny, nz = geometry.directions.T / geometry.spacing

        def build(k: int) -> object:
            across = torch.stack([ny * dy, nx * dx, nx * x[0] + ny * y[0] + nz * z[k]], 1)
            forms = torch.stack([across, across.new_tensor([0, 0, 1]).expand_as(across)], 1).to(dtype)
            table = PixelMap(grid.shape[1:], geometry.bins, forms, (geometry.bins - 1) / 2, 0.0)
            return backends.module(backend, "backprojection").Backprojection(table, device)

        self.slices = Chunked(build, [math.prod(grid.shape[1:])] * len(z), keep=True)
        self.area = math.prod(grid.spacing) / geometry.spacing

    def forward(self, x: Tensor) -> Tensor:
        return self.slices.adjoint(x) * self.area

    def adjoint(self, y: Tensor) -> Tensor:
        return self.slices.forward(y * self.area)


class PlaneProjector(KernelProjector):
    def __init__(self, geometry: Radon3D, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_Kernel, geometry, grid))

    def replaceable(self) -> Shapes:
        return {}
