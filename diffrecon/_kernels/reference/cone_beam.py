"""The cone beam, as rays that are worked out a few views at a time."""

import math
from typing import Any

import torch

from diffrecon._kernels.chunks import Chunked, split_views
from diffrecon._kernels.reference.joseph_3d import Joseph3D
from diffrecon._kernels.tables.cone_views import ConeViews
from diffrecon._tensors import exact_place

_AT_ONCE = 1 << 20  # rays, whose table takes about 100 MB while it is built
_KEPT = 1 << 23  # rays, whose finished tables take about 200 MB


class Cone(Chunked):
    """``kind`` is the kernel that marches along the rays."""

    def __init__(self, panels: ConeViews, dtype: torch.dtype, device: torch.device, kind: Any = Joseph3D) -> None:
        chunks = split_views(panels.data_shape, _AT_ONCE)
        panels = panels.to(exact_place(device))
        sizes = [(views.stop - views.start) * math.prod(panels.bins) for views in chunks]
        keep = kind is not Joseph3D and sum(sizes) <= _KEPT
        super().__init__(lambda k: kind(panels.rays(chunks[k]).to(dtype, device), device), sizes, keep)
