"""The cone beam in Triton. Each thread works its ray out from its view's vectors, so no table of rays is stored."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.items import items
from diffrecon._kernels.gpu.joseph_3d import arrange, march
from diffrecon._kernels.gpu.launch import atomics_allowed, launch
from diffrecon._kernels.reference import cone_beam as reference
from diffrecon._kernels.tables.cone_views import ConeViews


@triton.jit
def _component(view: tl.tensor, live: tl.tensor, row: tl.tensor, column: tl.tensor) -> Any:
    """Along one axis: the source, and the way from it to a bin."""
    toward = tl.load(view + 3, live, 1.0) + column * tl.load(view + 6, live, 0.0) + row * tl.load(view + 9, live, 0.0)
    return tl.load(view, live, 0.0), toward


@triton.jit
def cone(
    source: tl.tensor,
    target: tl.tensor,
    batch: tl.tensor,
    count: tl.tensor,
    vectors: tl.tensor,
    spacing: tl.tensor,
    panel_rows: tl.tensor,
    bins: tl.tensor,
    slices: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    TRANSPOSED: tl.constexpr,
    BLOCK: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    item, sample, live, present = items(batch, count, BLOCK, SAMPLES)
    view, row, column = vectors + item // bins // panel_rows * 12, item // bins % panel_rows, item % bins
    # The source is far away, so this set-up is in float64. It runs once for each ray.
    z, dz = _component(view, live, row, column)
    y, dy = _component(view + 1, live, row, column)
    x, dx = _component(view + 2, live, row, column)
    steep = tl.abs(dy) >= tl.abs(dx) - tl.abs(dx) * 1e-9
    axis = tl.where(tl.abs(dz) > tl.maximum(tl.abs(dy), tl.abs(dx)), 0, tl.where(steep, 1, 2))
    k, a, b = arrange(axis, z, y, x)
    dk, da, db = arrange(axis, dz, dy, dx)
    dz, dy, dx = dz * tl.load(spacing), dy * tl.load(spacing + 1), dx * tl.load(spacing + 2)
    length = tl.sqrt(dz * dz + dy * dy + dx * dx) / tl.abs(dk)
    real = source.dtype.element_ty
    ray = (
        axis,
        (a - da / dk * k).to(real),
        (da / dk).to(real),
        (b - db / dk * k).to(real),
        (db / dk).to(real),
        length.to(real),
    )
    march(
        source, target, count, item, sample, live, present, ray, ray, (slices, rows, columns), False, False, TRANSPOSED
    )


class Cone:
    def __init__(self, panels: ConeViews, dtype: torch.dtype, device: torch.device) -> None:
        self.count, self.voxels = len(panels.vectors) * math.prod(panels.bins), math.prod(panels.shape)
        spacing = torch.tensor(panels.spacing, dtype=torch.float64, device=device)
        self.arguments = panels.vectors.contiguous().to(device), spacing, *panels.bins, *panels.shape
        self.reference = reference.Cone(panels, dtype, device)

    def forward(self, x: Tensor) -> Tensor:
        return launch(cone, self.count, x, x.new_empty(len(x), self.count), *self.arguments, TRANSPOSED=False)

    def adjoint(self, y: Tensor) -> Tensor:
        if not atomics_allowed():
            return self.reference.adjoint(y)
        return launch(cone, self.count, y, y.new_zeros(len(y), self.voxels), *self.arguments, TRANSPOSED=True)
