"""The back-projector of the analytic methods."""

import torch

from diffrecon._kernels import backends
from diffrecon._kernels.pencils import Pencils
from diffrecon.geometry import ConeBeam, Grid
from diffrecon.geometry._beams import Beam
from diffrecon.operators._compiled import CompiledMap, Kernel


def backprojector(geometry: Beam, grid: Grid, backend: str, margin: int, cone: ConeBeam | None = None) -> CompiledMap:
    """Sums, for each pixel, the views interpolated at its own position and weighted by its distance from the source.

    The projector's transpose would not do: its footprint follows the pixels, and leaves a moiré where bins are wider.
    The data have ``margin`` extra bins on both sides. For a ``cone``, ``geometry`` is its fan.
    """
    forms = geometry._pencils(grid._plane) / geometry.angles.new_tensor([[geometry.spacing], [1]])
    curved = getattr(geometry, "detector", None) == "curved"
    curvature = geometry.spacing / geometry.source_to_detector if curved else 0.0  # type: ignore[attr-defined]
    bins, centre = geometry.bins + 2 * margin, (geometry.bins - 1) / 2 + geometry.offset / geometry.spacing + margin

    heights = None
    if cone is not None:
        scale, rows = cone.source_to_detector / cone.source_to_origin / cone.spacing[0], cone.bins[0]
        middle = (rows - 1) / 2 + float(cone._offsets[0]) / cone.spacing[0]
        heights = (
            grid.shape[0],
            rows,
            middle,
            scale * (float(grid.coordinates()[0][0]) - cone.height),
            scale * grid.spacing[0],
        )

    def build(backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
        pencils = Pencils(grid.shape[-2:], bins, forms.to(dtype), centre, curvature, heights)
        return backends.module(
            backend, "feldkamp" if heights and backend == "numba" else "backprojection"
        ).Backprojection(pencils, device)

    return CompiledMap(build, backend, (len(forms), *(cone.bins[:1] if cone else ()), bins), grid.shape)
