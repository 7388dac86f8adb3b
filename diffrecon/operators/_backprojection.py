"""The back-projector of the analytic methods."""

import torch

from diffrecon._kernels.cpu import backprojection as cpu
from diffrecon._kernels.pencils import Pencils
from diffrecon._kernels.reference import backprojection as reference
from diffrecon.geometry import Grid
from diffrecon.geometry._beams import Beam
from diffrecon.operators._compiled import CompiledMap, Kernel


def backprojector(geometry: Beam, grid: Grid, backend: str, margin: int) -> CompiledMap:
    """Sums, for each pixel, the views interpolated at its own position and weighted by its distance from the source.

    The projector's transpose would not do: its footprint follows the pixels, and leaves a moiré where bins are wider.
    The data have ``margin`` extra bins on both sides.
    """
    forms = geometry._pencils(grid) / geometry.angles.new_tensor([[geometry.spacing], [1]])
    curved = getattr(geometry, "detector", None) == "curved"
    curvature = geometry.spacing / geometry.source_to_detector if curved else 0.0  # type: ignore[attr-defined]
    bins, centre = geometry.bins + 2 * margin, (geometry.bins - 1) / 2 + geometry.offset / geometry.spacing + margin

    def build(backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
        pencils = Pencils(grid.shape, bins, forms.to(dtype), centre, curvature)
        return (cpu if backend == "numba" else reference).Backprojection(pencils, device)

    return CompiledMap(build, backend, (len(forms), bins), grid.shape)
