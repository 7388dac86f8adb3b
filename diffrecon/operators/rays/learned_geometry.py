"""A projector whose geometry has gradients."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.chunks import split_views
from diffrecon._kernels.reference.joseph_3d import Joseph3D
from diffrecon._kernels.tables.cone_views import ConeViews
from diffrecon._kernels.tables.rays_3d import Rays3D
from diffrecon._modules import hold
from diffrecon._tensors import exact_place
from diffrecon.geometry import PIECE, Grid, Invert, cone_views, frozen_at, in_graph, learned_tensors, rays_3d_at_once
from diffrecon.operators.core.kernel_autograd import CompiledMap, is_transformed
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.views import Views
from diffrecon.operators.rays.base import KernelProjector
from diffrecon.operators.rays.formula_gradients import inverse_with_gradients
from diffrecon.operators.rays.rays_3d import fixed_projector

_ON_A_DEVICE = 1 << 21  # rays at once: enough to fill a GPU, and their graph takes under 1 GB
_UNTIMED = 5  # columns in the table of rays without time of flight, which alone the fast gradients know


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
        kind = backends.module(self.backend, "ray_gradients").RayGradients
        moments = kind(x, (1, *self.grid.shape)[-3:], self.grid.ndim == 2)
        data, on_host = y.reshape(len(y), self.geometry.shape[0], -1), x.device.type == "cpu"
        panels = None if on_host or deeper else cone_views(in_graph(self.geometry, parameters), self.grid)
        if panels is not None:
            yield (panels.vectors * _gradient_of_views(panels, moments, data)).sum()
            return
        for views in split_views(self.geometry.shape, PIECE if on_host else _ON_A_DEVICE):
            rays = rays_3d_at_once(in_graph(self.geometry, parameters).subset(views), self.grid)
            part = data[:, views].flatten(1)
            if deeper or rays.table.shape[1] > _UNTIMED:
                yield (Joseph3D(rays.to(x.dtype), x.device).forward(x) * part).sum()
            else:
                yield (rays.table * moments(_beside(rays, x), part).cpu()).sum()


def _beside(rays: Rays3D, x: Tensor) -> Rays3D:
    return rays if rays.table.device == x.device else rays.to(x.dtype, x.device)


def _gradient_of_views(panels: ConeViews, moments: Any, data: Tensor) -> Tensor:
    """Only each view's twelve numbers go to the device and back. Its rays are worked out and summed over there."""
    place = exact_place(data.device)
    vectors = panels.vectors.detach().to(place).requires_grad_()
    total = torch.zeros_like(vectors)
    for views in split_views(panels.data_shape, _ON_A_DEVICE):
        rays = replace(panels, vectors=vectors).rays(views)
        pull = moments(_beside(rays, data), data[:, views].flatten(1))
        total += torch.autograd.grad(rays.table, vectors, pull.to(place).double())[0]
    return total.cpu()


class MovingProjector(KernelProjector):
    """Holds the geometry's tensors, so that an optimiser finds them among its parameters."""

    _is_opaque = True

    def __init__(self, geometry: Any, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_Kernel, geometry, grid))
        for name, tensor in learned_tensors(geometry).items():
            hold(self, name, tensor)

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x, False, *(getattr(self, name) for name in learned_tensors(self.geometry)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(y, True, *(getattr(self, name) for name in learned_tensors(self.geometry)))

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        tensors = [getattr(self, name) for name in learned_tensors(self.geometry)]
        return inverse_with_gradients(y, self.geometry, tensors, self.grid, invert)

    def _subset(self, views: Views) -> LinearOperator:
        part = self._shallow_copy()
        part.geometry = self.geometry.subset(views)
        part.range_shape = part.geometry.shape
        factory = partial(_Kernel, part.geometry, self.grid)
        part._map = CompiledMap(factory, self.backend, self.domain_shape, part.range_shape)
        return part


def ray_projector(geometry: Any, grid: Grid, backend: str) -> KernelProjector:
    return (MovingProjector if learned_tensors(geometry) else fixed_projector)(geometry, grid, backend)
