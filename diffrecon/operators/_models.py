"""Projectors that store the exact integrals of an image model."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.cpu import models
from diffrecon._kernels.cpu.assemble import assemble
from diffrecon._kernels.rows import Rows
from diffrecon.geometry import Grid, PETScanner
from diffrecon.geometry._beams import Beam
from diffrecon.operators._basis import BLOB_RADIUS, blob_integrals
from diffrecon.operators._joseph import JosephProjector, ray_table
from diffrecon.operators._linear import LinearOperator, check_matrix_size
from diffrecon.operators._matrix import MatrixOperator
from diffrecon.operators._pet import BareProjector

IMAGE_MODELS = ("pixel", "strip", "bilinear", "biquadratic", "blob")


def _edges(geometry: Any, side: float) -> tuple[Tensor, Tensor]:
    """The rays along one side of each bin's strip."""
    if isinstance(geometry, Beam):
        moved = copy.copy(geometry)
        moved.offset = geometry.offset + side * geometry.spacing
        return moved.rays()
    points, directions = geometry.rays()
    normal = directions.flip(-1) * directions.new_tensor([1, -1])
    slant = (1 - ((points * normal).sum(-1, keepdim=True) / geometry.radius) ** 2).clamp_min(1e-6).sqrt()
    return points + normal * side * slant * 2 * geometry.radius * math.sin(math.pi / geometry.detectors), directions


def _table(geometry: Any, grid: Grid, model: str) -> tuple[Tensor, Tensor]:
    """Which rays are steep, and each one's start, slope and length; for strips, also its sides' starts and slopes."""
    lines = ray_table(geometry, grid, torch.float64)
    columns = [lines.start, lines.slope, lines.length]
    for side in (-0.5, 0.5) if model == "strip" else ():
        points, directions = torch.broadcast_tensors(*_edges(geometry, side))
        pairs = grid._indices(points).reshape(-1, 2), grid._index_rates(directions).reshape(-1, 2)
        (major, minor), (along, across) = (torch.where(lines.steep[:, None], t, t.flip(1)).T for t in pairs)
        columns += [minor - across / along * major, across / along]
    return lines.steep, torch.stack(columns, 1).detach()


class ModelProjector(BareProjector, MatrixOperator):
    def __init__(self, geometry: Any, grid: Grid, model: str, backend: str) -> None:
        if not isinstance(geometry, (Beam, PETScanner)) or grid.ndim != 2 or geometry._windows() is not None:
            raise ValueError(
                f"model={model!r} needs a 2D sinogram without time of flight, got {type(geometry).__name__} with shape "
                f"{geometry.shape}; use model='joseph'"
            )
        if geometry._followed:
            raise ValueError(
                f"model={model!r} stores its matrix, so the geometry cannot be learned; use model='joseph'"
            )
        steep, table = _table(geometry, grid, model)
        kinds: dict[str, tuple[Any, ...]] = {
            "pixel": (models.pixels, 3),
            "strip": (models.strips, max(grid.shape)),
            "bilinear": (models.polynomials, 4, False),
            "biquadratic": (models.polynomials, 8, True),
            "blob": (models.blobs, 7, BLOB_RADIUS, blob_integrals(1 << 15)),
        }
        fill, width, *extra = kinds[model]

        def build(rows: Tensor | slice) -> Rows:
            shape, longest = (len(steep[rows]), math.prod(grid.shape)), width * (max(grid.shape) + 2)
            return assemble(fill, shape, longest, torch.float64, grid.shape, steep[rows], table[rows], *extra)

        check_matrix_size(len(steep), build)
        super().__init__(build(slice(None)), grid.shape, geometry.shape, backend=backend)
        self.geometry, self.grid, self._model, self._anchor = geometry, grid, model, self._anchor.float()

    def _lines(self) -> LinearOperator:
        return self._cached("lines", self._anchor, lambda: JosephProjector(self.geometry, self.grid, self.backend))
