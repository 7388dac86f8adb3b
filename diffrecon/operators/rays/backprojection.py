"""The back-projector of the analytic methods."""

from dataclasses import replace

import torch

from diffrecon._kernels import backends
from diffrecon._kernels.tables.helix_map import HelixMap
from diffrecon.geometry import Beam, ConeBeam, Grid, pixel_map
from diffrecon.operators.core.kernel_autograd import CompiledMap, Kernel


def backprojector(geometry: Beam, grid: Grid, backend: str, margin: int, cone: ConeBeam | None = None) -> CompiledMap:
    """Sums, for each pixel, the views interpolated at its own position and weighted by its distance from the source.

    The projector's transpose would not do: its footprint follows the pixels, and leaves a moiré where bins are wider.
    The data have ``margin`` extra bins on both sides. For a ``cone``, ``geometry`` is its fan.
    """
    table = pixel_map(geometry, grid, margin, cone)

    def build(backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
        name = "cone_backprojection" if table.heights is not None and backend == "numba" else "backprojection"
        return backends.module(backend, name).Backprojection(replace(table, forms=table.forms.to(dtype)), device)

    rows = () if cone is None else cone.bins[:1]
    return CompiledMap(build, backend, (len(table.forms), *rows, table.bins), grid.shape)


def helix_backprojector(table: HelixMap, backend: str) -> CompiledMap:
    def build(backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
        own = replace(table, forms=table.forms.to(dtype), presence=table.presence.to(dtype))
        return backends.module(backend, "helix_backprojection").Backprojection(own, device)

    return CompiledMap(build, backend, (table.views, len(table.presence), table.bins), table.shape)
