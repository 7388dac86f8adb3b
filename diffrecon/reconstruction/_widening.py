"""Iterating on a grid that holds the whole object, and keeping the part that was asked for."""

import math
import warnings
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon.geometry import Grid, plane_of, traits_of
from diffrecon.operators import LinearOperator, Processes
from diffrecon.preprocessing import logged_counts
from diffrecon.priors import uses_guide
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._correct import BYTES
from diffrecon.scans import Scan
from diffrecon.solvers import CGLS, FBP, SIRT, IterativeSolver, Solver, has_formula, multiplies

_SMOOTH = 0.3  # of the highest frequency: enough for the object's outline, and little of the noise
_SPREADING = 5  # iterations of SIRT, which gives voxels that few rays meet as much as the others
# Weights keep CGLS long from what only dark rays see, such as metal. So some first iterations take this power of them.
_OUTLINE, _MILDER = 5, 0.1
_FLOOR = 0.01  # of the largest value, since a method that multiplies cannot leave zero


def working_grid(scan: Scan, method: str) -> Grid:
    if traits_of(scan.geometry).fourier or (grid := scan.object_grid()) == scan.grid:
        return scan.grid
    _checks.fits_memory(f"the whole object, of shape {grid.shape},", BYTES * math.prod(grid.shape), "lower `size`")
    note(scan, f"the object is larger than the image, so {method} allows for what lies around it")
    return grid


def _margins(small: Grid, large: Grid) -> list[int]:
    return [(wide - narrow) // 2 for narrow, wide in zip(small.shape[::-1], large.shape[::-1]) for _ in range(2)]


def padded(image: Any, small: Grid, large: Grid) -> Any:
    is_map = isinstance(image, Tensor) and image.shape[-small.ndim :] == small.shape
    return pad(image, _margins(small, large)) if is_map else image


def cropped(x: Tensor, large: Grid, small: Grid) -> Tensor:
    return x if large == small else pad(x, [-margin for margin in _margins(small, large)])


def _lines(scan: Scan) -> Tensor:
    return scan.data if scan.blank is None else logged_counts(scan.data, scan.blank)


def starting_image(solver: Solver, wide: Scan, A: LinearOperator, asked: Grid) -> Tensor | None:
    """The data do not determine what lies around the image, so a solver keeps much of what it starts from there."""
    if isinstance(solver, CGLS) and wide.weights is not None and wide.modality == "ct" and wide.grid == asked:
        return CGLS(_OUTLINE)(_lines(wide), A, weights=wide.weights**_MILDER)
    if wide.grid == asked or wide.modality != "ct" or not isinstance(solver, IterativeSolver) or uses_guide(solver):
        return None
    y, x = _lines(wide), None
    if plane_of(wide.grid) != plane_of(asked) and not Processes(A).several and has_formula(A, y):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of streaks, which the solver then removes
            x = FBP("hann", _SMOOTH, extend=True)(y, A).clamp_min(0)
    x = SIRT(_SPREADING)(y, A, init=x)
    return x.clamp_min(_FLOOR * x.max()) if multiplies(solver) else x
