"""A whole PET sinogram, as rays that are worked out on the device, a few views at a time."""

import math
from typing import Any

import torch

from diffrecon._kernels.chunks import Chunked, split_views
from diffrecon._kernels.reference.joseph_3d import Joseph3D
from diffrecon._kernels.tables.ring_lines import RingLines
from diffrecon._tensors import exact_place

_AT_ONCE = 1 << 20  # rays, whose table takes about 100 MB while it is built


class Sinogram(Chunked):
    def __init__(self, table: RingLines, dtype: torch.dtype, device: torch.device, march: Any = Joseph3D) -> None:
        chunks, table = split_views(table.data_shape, _AT_ONCE), table.to(exact_place(device))
        sizes = [(views.stop - views.start) * math.prod(table.data_shape[1:]) for views in chunks]
        super().__init__(lambda k: march(table.rays(chunks[k]).to(dtype, device), device), sizes, len(sizes) == 1)
