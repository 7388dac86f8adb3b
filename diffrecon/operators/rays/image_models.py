"""Projectors that store the exact integrals of an image model."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.cpu import image_models
from diffrecon._kernels.cpu.sparse_assembly import assemble
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon.geometry import Grid, is_sinogram, learned_tensors, strips
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import remembered
from diffrecon.operators.core.rows import check_matrix_size
from diffrecon.operators.emission.coincidence import BareProjector
from diffrecon.operators.matrices.matrix import MatrixOperator
from diffrecon.operators.rays.basis import BLOB_RADIUS, blob_integrals
from diffrecon.operators.rays.rays_2d import JosephProjector

IMAGE_MODELS = ("pixel", "strip", "bilinear", "biquadratic", "blob")


class ModelProjector(BareProjector, MatrixOperator):
    def __init__(self, geometry: Any, grid: Grid, model: str, backend: str) -> None:
        if grid.ndim != 2 or not is_sinogram(geometry):
            raise ValueError(
                f"model={model!r} needs a 2D sinogram without time of flight, got {type(geometry).__name__} with shape "
                f"{geometry.shape}; use model='joseph'"
            )
        if learned_tensors(geometry):
            raise ValueError(
                f"model={model!r} stores its matrix, so the geometry cannot be learned; use model='joseph'"
            )
        steep, table = strips(geometry, grid, with_sides=model == "strip")
        # Each model's kernel, the most entries that it makes in one row of pixels, and its further arguments.
        kinds: dict[str, tuple[Any, ...]] = {
            "pixel": (image_models.pixels, 3),
            "strip": (image_models.strips, max(grid.shape)),
            "bilinear": (image_models.polynomials, 4, False),
            "biquadratic": (image_models.polynomials, 8, True),
            "blob": (image_models.blobs, 7, BLOB_RADIUS, blob_integrals(1 << 15)),
        }
        fill, width, *extra = kinds[model]

        def build(rows: Tensor | slice) -> SparseRows:
            shape, longest = (len(steep[rows]), math.prod(grid.shape)), width * (max(grid.shape) + 2)
            return assemble(fill, shape, longest, torch.float64, grid.shape, steep[rows], table[rows], *extra)

        check_matrix_size(len(steep), build)
        super().__init__(build(slice(None)), grid.shape, geometry.shape, backend=backend)
        self.geometry, self.grid, self._model, self._anchor = geometry, grid, model, self._anchor.float()

    def _lines(self) -> LinearOperator:
        return remembered(self, "lines", self._anchor, lambda: JosephProjector(self.geometry, self.grid, self.backend))
