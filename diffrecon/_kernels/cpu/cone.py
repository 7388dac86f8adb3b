"""The cone beam on the CPU."""

import torch

from diffrecon._kernels.cpu.rays import Joseph3D
from diffrecon._kernels.panels import Panels
from diffrecon._kernels.reference import cone as reference


class Cone(reference.Cone):
    def __init__(self, panels: Panels, dtype: torch.dtype, device: torch.device) -> None:
        super().__init__(panels, dtype, device, Joseph3D)
