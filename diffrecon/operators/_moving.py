"""A projector whose geometry has gradients."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.chunks import split_views
from diffrecon._kernels.reference.joseph_3d import Joseph3D
from diffrecon._modules import hold
from diffrecon.geometry import Grid
from diffrecon.geometry._base import frozen_at, in_graph, learned_tensors
from diffrecon.geometry._tables import PIECE, rays_3d_at_once
from diffrecon.operators._base import KernelProjector
from diffrecon.operators._compiled import CompiledMap, is_transformed
from diffrecon.operators._linear import LinearOperator, Views
from diffrecon.operators._rays import fixed_projector


class _Kernel:
    """The usual kernel for the parameters' present values, which is rebuilt when they change."""

    def __init__(self, geometry: Any, grid: Grid, backend: str, dtype: torch.dtype, device: torch.device) -> None:
        self.geometry, self.grid, self.backend, self.dtype, self.device = geometry, grid, backend, dtype, device
        self.latest: tuple[list[Any], Any] | None = None

    def _fixed(self, parameters: Sequence[Tensor]) -> Any:
        if any(p.requires_grad or is_transformed(p) for p in parameters):  # only plain torch can follow these
            return Joseph3D(rays_3d_at_once(in_graph(self.geometry, parameters), self.grid).to(self.dtype), self.device)
        values, latest = [p.tolist() for p in parameters], self.latest
        if latest is None or latest[0] != values:
            A = fixed_projector(frozen_at(self.geometry, parameters), self.grid, self.backend)
            latest = self.latest = values, A._map.plans.kernel(self.dtype, self.device)
        return latest[1]

    def forward(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return self._fixed(parameters).forward(x)

    def adjoint(self, y: Tensor, *parameters: Tensor) -> Tensor:
        return self._fixed(parameters).adjoint(y)

    def products(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], deeper: bool) -> Iterator[Tensor]:
        """Terms with the gradient of ``<forward(x), y>``. The fast ones serve first derivatives only."""
        moments = backends.module(self.backend, "ray_gradients").RayGradients(
            x, (1, *self.grid.shape)[-3:], self.grid.ndim == 2
        )
        data = y.reshape(len(y), self.geometry.shape[0], -1)
        for views in split_views(self.geometry.shape, PIECE):
            rays = rays_3d_at_once(in_graph(self.geometry, parameters).subset(views), self.grid)
            part = data[:, views].flatten(1)
            if deeper:
                yield (Joseph3D(rays.to(x.dtype), x.device).forward(x) * part).sum()
            else:
                yield (rays.table * moments(rays, part)).sum()


class MovingProjector(KernelProjector):
    """Holds the geometry's tensors, so that an optimiser finds them among its parameters."""

    def __init__(self, geometry: Any, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_Kernel, geometry, grid))
        for name, tensor in learned_tensors(geometry).items():
            hold(self, name, tensor)

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x, False, *(getattr(self, name) for name in learned_tensors(self.geometry)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(y, True, *(getattr(self, name) for name in learned_tensors(self.geometry)))

    def _subset(self, views: Views) -> LinearOperator:
        part = self._shallow_copy()
        part.geometry = self.geometry.subset(views)
        part.range_shape = part.geometry.shape
        part._map = CompiledMap(
            partial(_Kernel, part.geometry, self.grid), self.backend, self.domain_shape, part.range_shape
        )
        return part

    def _dense_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        return LinearOperator._dense_rows(self, rows, like)
