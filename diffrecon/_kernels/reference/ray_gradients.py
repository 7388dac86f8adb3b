"""The derivative of Joseph's sums with respect to each ray's place, by autograd."""

import torch
from torch import Tensor

from diffrecon._kernels.reference.joseph_3d import Joseph3D
from diffrecon._kernels.tables.rays_3d import Rays3D


class RayGradients:
    """For these images, the gradient of ``<A x, y>`` with respect to a table of rays."""

    def __init__(self, x: Tensor, shape: tuple[int, ...], flat: bool) -> None:
        self.x = x

    def __call__(self, rays: Rays3D, y: Tensor) -> Tensor:
        parts, size = [], max(1, (1 << 21) // (4 * max(rays.shape) * len(y)))
        for axis, table, data in zip(rays.axis.split(size), rays.table.split(size), y.split(size, 1)):
            table = table.detach().requires_grad_()
            values = Joseph3D(Rays3D(rays.shape, axis, table).to(y.dtype, y.device), y.device).forward(self.x)
            parts.append(torch.autograd.grad(values, table, data)[0])
        return torch.cat(parts)
