"""From CT line integrals to a scan."""

from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.io._types import Scan
from diffrecon.preprocessing import find_center


def parallel_scan(data: Tensor, angles: Tensor, spacing: float, center: float | None, notes: list[str]) -> Scan:
    """A scan of ``(..., views, bins)`` data, with one pixel per bin and the axis found if it is not given."""
    bins = data.shape[-1]
    if center is None:
        try:
            center = find_center(data, angles)
            notes.append(f"found the rotation axis at column {center:.2f}")
        except ValueError as error:
            center = (bins - 1) / 2
            notes.append(f"took the detector's middle as the rotation axis ({error})")
    geometry = ParallelBeam(angles, bins, spacing, axis_offset(center, bins, spacing))
    return Scan(data.contiguous(), geometry, Grid((bins, bins), spacing), notes=notes)


def axis_offset(center: float, bins: int, spacing: float) -> float:
    return (_checks.number("center (a column index)", center, 0, bins - 1, closed=True) - (bins - 1) / 2) * spacing
