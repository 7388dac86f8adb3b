"""What an operator says of where its unknowns lie."""

from diffrecon._modules import walk
from diffrecon.geometry import Grid
from diffrecon.operators import Folded, LinearOperator, temporal_basis
from diffrecon.priors import Layout

_EQUAL = 1e-4  # sides that differ by less were only rounded in a header


def layout_of(A: LinearOperator) -> Layout:
    holds_several = temporal_basis(A) is not None or isinstance(A, Folded)  # images, which are no neighbours
    return Layout(_relative_sides(A), len(A.domain_shape) - 1 if holds_several else None)


def _relative_sides(A: LinearOperator) -> tuple[float, ...] | None:
    """Those of the first grid inside that fits the image, or each of its frames."""
    for part in walk(A):
        grid = getattr(part, "grid", None)
        if isinstance(grid, Grid) and grid.shape == A.domain_shape[-grid.ndim :]:
            sides, finest = grid.spacing, min(grid.spacing[-2:])
            return tuple(side / finest for side in sides) if max(sides) > (1 + _EQUAL) * min(sides) else None
    return None
