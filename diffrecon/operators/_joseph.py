"""The ray-marching projector in 2D."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.cpu.joseph_rows import joseph_rows
from diffrecon._kernels.lines import Lines
from diffrecon._kernels.rows import Rows
from diffrecon.geometry import Grid
from diffrecon.geometry._beams import Beam
from diffrecon.operators._base import PIECE, KernelProjector, split_views
from diffrecon.operators._compiled import Kernel


def bin_pencils(geometry: Beam, grid: Grid) -> Tensor:
    """The bin of a flat detector that sees a pixel, as the ratio of two linear forms in ``(row, column, 1)``."""
    position, depth = geometry._pencils(grid).unbind(1)
    return torch.stack([(position - geometry.positions()[0] * depth) / geometry.spacing, depth], 1)


def ray_table(geometry: Any, grid: Grid, dtype: torch.dtype) -> Lines:
    def piece(views: slice) -> Lines:
        points, directions = geometry.subset(views).rays()
        return Lines.through(grid._indices(points), grid._index_rates(directions), grid.shape).to(dtype)

    straight = isinstance(geometry, Beam) and getattr(geometry, "detector", "flat") == "flat"
    pencils = bin_pencils(geometry, grid) if straight else None
    return Lines.join([piece(views) for views in split_views(geometry, PIECE)], pencils)


def _kernel(geometry: Any, grid: Grid, backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
    return backends.module(backend, "joseph").Joseph(ray_table(geometry, grid, dtype), device)


class JosephProjector(KernelProjector):
    """Line integrals by linear interpolation in each row or column that a ray crosses."""

    def __init__(self, geometry: Any, grid: Grid, backend: str) -> None:
        super().__init__(geometry, grid, backend, partial(_kernel, geometry, grid))

    @property
    def _lists_rows(self) -> bool:
        return True

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> Rows:
        like = self._like(dtype, "cpu")
        return joseph_rows(self._cached("lines", like, lambda: ray_table(self.geometry, self.grid, dtype)), rows)

    def _taps(self, rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        def build() -> Kernel:
            return _kernel(self.geometry, self.grid, "torch", like.dtype, like.device)

        return self._cached("reference", like, build).taps(rows.to(like.device))
