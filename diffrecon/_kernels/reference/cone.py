"""The cone beam, as rays that are worked out a few views at a time."""

import math
from typing import Any

import torch

from diffrecon._kernels.panels import Panels
from diffrecon._kernels.rays import Chunked
from diffrecon._kernels.reference.rays import Joseph3D


class Cone(Chunked):
    def __init__(self, panels: Panels, dtype: torch.dtype, device: torch.device, kind: Any = Joseph3D) -> None:
        chunks, place = panels.chunks(1 << 20), "cpu" if device.type == "mps" else device  # which has no float64
        sizes = [(views.stop - views.start) * math.prod(panels.bins) for views in chunks]
        keep = kind is not Joseph3D and sum(sizes) <= 1 << 23
        super().__init__(lambda k: kind(panels.rays(chunks[k], place).to(dtype, device), device), sizes, keep)
