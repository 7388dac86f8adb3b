"""The rotation-based SPECT projector. Autograd can follow it to its parameters."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from diffrecon._kernels.tables.camera_planes import NUDGE, CameraPlanes


def toeplitz(taps: Tensor, size: int) -> Tensor:
    """Symmetric blur matrices ``(..., size, size)`` from half kernels."""
    index = torch.arange(size, device=taps.device)
    return torch.nn.functional.pad(taps, (0, 1))[..., (index[:, None] - index).abs().clamp_max(taps.shape[-1])]


class Spect:
    def __init__(self, planes: CameraPlanes, dtype: torch.dtype, device: torch.device) -> None:
        self.planes, self.frames = planes, planes.frames.to(device, dtype)
        self.slices, self.rows, self.columns = planes.shape

    def _chunks(self, like: Tensor) -> Iterator[slice]:
        per_view = self.planes.depths * max(len(like) * self.slices * self.planes.bins, self.planes.bins**2)
        size = max(1, (1 << (20 if like.device.type == "cpu" else 24)) // per_view)
        return (slice(first, first + size) for first in range(0, len(self.frames), size))

    def _corners(self, views: slice) -> Iterator[tuple[Tensor, Tensor]]:
        """Pixel indices and weights ``(views, depths, bins)`` for each corner of the samples."""
        depth, across = (torch.arange(n, device=self.frames.device) for n in (self.planes.depths, self.planes.bins))
        row, column = (
            f[0] + f[1] * depth[:, None] + f[2] * across for f in self.frames[views].permute(1, 2, 0)[..., None, None]
        )
        for r in (row.floor(), row.floor() + 1):
            for c in (column.floor(), column.floor() + 1):
                inside = (r >= 0) & (r < self.rows) & (c >= 0) & (c < self.columns)
                yield (
                    (r.long() * self.columns + c.long()) * inside,
                    (1 - (row - r).abs()) * (1 - (column - c).abs()) * inside,
                )

    def _rotate(self, x: Tensor, views: slice) -> Tensor:
        """``(batch, views, depths, bins, slices)``."""
        columns = x.unflatten(1, (self.slices, -1)).mT.contiguous()
        first, *others = (columns[:, index] * weight[..., None] for index, weight in self._corners(views))
        return sum(others, first)

    def _weights(self, mu: Tensor, scatter: Tensor, views: slice, batch: int) -> Tensor | float:
        if not mu.numel():
            return self.planes.step
        local = self._rotate(mu, views) * self.planes.step
        tau = local.cumsum(2) - local / 2
        tau = tau + NUDGE * torch.finfo(tau.dtype).eps if scatter.numel() else tau
        weight = torch.exp(-tau)
        if scatter.numel():
            c, gamma, p, q, r, s = scatter
            weight = (c * torch.exp(-gamma * tau) - weight).relu() * torch.minimum(p + q * tau, r + s * tau).clamp(0, 1)
        return self.planes.step * (weight.repeat(batch // len(mu), 1, 1, 1, 1) if 1 < len(mu) < batch else weight)

    def _project(self, x: Tensor, views: slice, mu: Tensor, across: Tensor, along: Tensor, scatter: Tensor) -> Tensor:
        planes = self._rotate(x, views) * self._weights(mu, scatter, views, len(x))
        return (toeplitz(across[views], self.planes.bins) @ planes @ toeplitz(along[views], self.slices)).sum(2).mT

    def forward(self, x: Tensor, *parameters: Tensor) -> Tensor:
        return torch.cat([self._project(x, views, *parameters) for views in self._chunks(x)], 1).flatten(1)

    def adjoint(self, y: Tensor, mu: Tensor, across: Tensor, along: Tensor, scatter: Tensor) -> Tensor:
        data = y.view(len(y), -1, 1, self.slices, self.planes.bins).mT
        x = y.new_zeros(len(y), self.rows * self.columns, self.slices)
        for views in self._chunks(y):
            planes = toeplitz(across[views], self.planes.bins) @ data[:, views] @ toeplitz(along[views], self.slices)
            planes = planes * self._weights(mu, scatter, views, len(y))
            for index, weight in self._corners(views):
                x = x.index_add(1, index.flatten(), (planes * weight[..., None]).flatten(1, 3))
        return x.mT.flatten(1)

    def products(self, x: Tensor, y: Tensor, parameters: Sequence[Tensor], deeper: bool) -> Iterator[Tensor]:
        """Terms that sum to ``<forward(x), y>``, each with a small graph."""
        data = y.reshape(len(y), -1, self.slices, self.planes.bins)
        return ((self._project(x, views, *parameters) * data[:, views]).sum() for views in self._chunks(x))
