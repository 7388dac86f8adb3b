"""Inverting a stack of parallel-beam sinograms."""

from torch import Tensor

from diffrecon._tensors import exact, safe_divide
from diffrecon.geometry._geometry import Invert
from diffrecon.geometry._grid import Grid, height_of, overlaps, plane_of
from diffrecon.geometry._kept import kept
from diffrecon.geometry.ct.beams import ParallelBeam


def invert_slices(
    y: Tensor, beam: ParallelBeam, pitch: float, grid: Grid, invert: Invert, middle: float = 0.0
) -> Tensor:
    """From ``(..., views, rows, bins)`` with rows ``pitch`` apart about z = ``middle``.

    Each slice takes the mean of its rows.
    """

    def means() -> Tensor:
        shares = overlaps(grid.shape[0], grid.spacing[0], y.shape[-2], pitch, middle - height_of(grid)).to(y.real)
        return safe_divide(shares, shares.sum(1, keepdim=True)).to(y)

    with exact(y):
        by_slice = kept(beam, ("slices", grid, y.shape[-2], pitch, middle), y, means) @ y
    return invert(by_slice.movedim(-2, -3), beam, plane_of(grid))
