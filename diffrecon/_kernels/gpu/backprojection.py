"""The back-projection of FBP and FDK in Triton: a gather, with a thread for each pixel or voxel."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.gpu.items import items
from diffrecon._kernels.gpu.launch import atomics_allowed, launch
from diffrecon._kernels.reference import backprojection as reference
from diffrecon._kernels.tables.pixel_map import PixelMap


@triton.jit
def _arctan(x: tl.tensor) -> Any:
    for _ in tl.static_range(3):  # each pass halves the angle, until the series converges to double precision
        x = x / (1 + tl.sqrt(x * x + 1))
    series = tl.zeros_like(x)
    for k in tl.static_range(11):
        series = tl.full((), 1 / (21 - 2 * k), x.dtype) - x * x * series
    return 8 * x * series


@triton.jit
def backproject(
    source: tl.tensor,
    target: tl.tensor,
    batch: tl.tensor,
    count: tl.tensor,
    forms: tl.tensor,
    constants: tl.tensor,
    views: tl.tensor,
    panel_rows: tl.tensor,
    bins: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    CURVED: tl.constexpr,
    CONE: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    BLOCK: tl.constexpr,
    SAMPLES: tl.constexpr,
) -> None:
    item, sample, live, present = items(batch, count, BLOCK, SAMPLES)
    real = source.dtype.element_ty
    at = sample * count + item
    row, column = (item // columns % rows).to(real), (item % columns).to(real)
    centre, curvature, middle = tl.load(constants), tl.load(constants + 1), tl.load(constants + 2)
    height = tl.load(constants + 3) + tl.load(constants + 4) * (item // columns // rows).to(real)
    data = target if TRANSPOSED else source
    total = tl.load(source + at, live & present, 0.0) if TRANSPOSED else tl.zeros(at.shape, real)
    for view in range(views):
        form = forms + 6 * view
        nearness = 1 / tl.maximum(tl.load(form + 3) * row + tl.load(form + 4) * column + tl.load(form + 5), 1e-3)
        q, weight = (
            (tl.load(form) * row + tl.load(form + 1) * column + tl.load(form + 2)) * nearness,
            nearness * nearness,
        )
        if CURVED:
            tangent = q * curvature
            q, weight = _arctan(tangent) / curvature, weight / (1 + tangent * tangent)
        p, q = middle + height * nearness, q + centre
        top, left = tl.floor(p), tl.floor(q)
        for corner in tl.static_range(4 if CONE else 2):
            i, j = top.to(tl.int32) + corner // 2, left.to(tl.int32) + corner % 2
            share = weight * (p - top if corner // 2 else 1 - (p - top)) * (q - left if corner % 2 else 1 - (q - left))
            inside = live & (i >= 0) & (i < panel_rows) & (j >= 0) & (j < bins) & present
            datum = data + ((sample * views + view) * panel_rows + i) * bins + j
            if TRANSPOSED:
                tl.atomic_add(datum, total * share, inside, sem="relaxed")
            else:
                total += tl.load(datum, inside, 0.0) * share
    if not TRANSPOSED:
        tl.store(target + at, total, live & present)


class Backprojection:
    def __init__(self, pencils: PixelMap, device: torch.device) -> None:
        self.reference, (_, rows, *heights) = (
            reference.Backprojection(pencils, device),
            pencils.heights or (1, 1, 0, 0, 0),
        )
        forms = self.reference.forms.contiguous()
        self.arguments = (
            forms,
            forms.new_tensor([pencils.centre, pencils.curvature, *heights]),
            len(forms),
            rows,
            pencils.bins,
            *pencils.shape,
        )
        self.constants = {"CURVED": bool(pencils.curvature), "CONE": pencils.heights is not None}

    def forward(self, y: Tensor) -> Tensor:
        x = y.new_empty(len(y), self.reference.outputs)
        return launch(backproject, x.shape[1], y, x, *self.arguments, **self.constants, TRANSPOSED=False)

    def adjoint(self, x: Tensor) -> Tensor:
        if not atomics_allowed():
            return self.reference.adjoint(x)
        y = x.new_zeros(len(x), self.reference.inputs)
        return launch(backproject, x.shape[1], x, y, *self.arguments, **self.constants, TRANSPOSED=True)
