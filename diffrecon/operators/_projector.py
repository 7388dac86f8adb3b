"""From a geometry and a grid to an operator."""

from diffrecon import _checks
from diffrecon.geometry import Grid
from diffrecon.geometry._beams import Beam
from diffrecon.operators._joseph import JosephProjector
from diffrecon.operators._linear import LinearOperator


def projector(geometry: Beam, grid: Grid, model: str | None = None, backend: str = "auto") -> LinearOperator:
    """The operator that takes an image on ``grid`` to its line integrals, in image units times mm."""
    _checks.choice("model", model or "joseph", ["joseph"])
    geometry._check(grid)
    return JosephProjector(geometry, grid, backend)
