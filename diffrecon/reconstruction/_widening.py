"""Iterating on a grid that holds the whole object, and keeping the part that was asked for."""

import math
import warnings
from collections.abc import Container, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.nn.functional import pad

import diffrecon as dr
from diffrecon import _checks
from diffrecon.cli._shell import say
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._grid import plane_of
from diffrecon.operators.core.processes import Processes
from diffrecon.preprocessing._flat_field import logged_counts
from diffrecon.priors._guide import uses_guide
from diffrecon.solvers.analytic.fbp_formulas import has_formula
from diffrecon.solvers.core.base import multiplies

#: These need no room for what lies outside the image, or could not afford it. Nor does a model, which knows its grid.
_DIRECT = ("fbp", "fourier", "backprojection", "least-squares")
_SMOOTH = 0.3  # of the highest frequency: enough for the object's outline, and little of the noise
_SPREADING = 5  # iterations of SIRT, which gives voxels that few rays meet as much as the others
_FLOOR = 0.01  # of the largest value, since a method that multiplies cannot leave zero


def working_grid(scan: dr.Scan, method: str | None, known: Container[dr.Grid] = ()) -> dr.Grid:
    """``method`` is None for a trained model. Nothing is said of a grid that is ``known`` already."""
    if method is None or method in _DIRECT or traits_of(scan.geometry).fourier:
        return scan.grid
    if (grid := scan.object_grid()) != scan.grid and grid not in known:
        _checks.fits_memory(f"the whole object, of shape {grid.shape},", 16 * math.prod(grid.shape), "lower --size")
        say(f"the object is larger than the image, so {method} works on {grid.shape} and keeps the middle")
    return grid


def _margins(small: dr.Grid, large: dr.Grid) -> list[int]:
    return [(wide - narrow) // 2 for narrow, wide in zip(small.shape[::-1], large.shape[::-1]) for _ in range(2)]


def padded(image: Any, small: dr.Grid, large: dr.Grid) -> Any:
    is_map = isinstance(image, Tensor) and image.shape[-small.ndim :] == small.shape
    return pad(image, _margins(small, large)) if is_map else image


def cropped(x: Tensor, large: dr.Grid, small: dr.Grid) -> Tensor:
    return x if large == small else pad(x, [-margin for margin in _margins(small, large)])


def on_grid(scan: dr.Scan, guides: Sequence[Tensor], grid: dr.Grid) -> tuple[dr.Scan, list[Tensor]]:
    wide = replace(scan, grid=grid, attenuation=padded(scan.attenuation, scan.grid, grid))
    return wide, [padded(guide, scan.grid, grid) for guide in guides]


def starting_image(solver: dr.Solver, wide: dr.Scan, A: dr.LinearOperator, asked: dr.Grid) -> Tensor | None:
    """The data do not determine what lies around the image, so a solver keeps much of what it starts from there."""
    if wide.grid == asked or wide.modality != "ct" or not isinstance(solver, dr.IterativeSolver) or uses_guide(solver):
        return None
    y, x = wide.data if wide.blank is None else logged_counts(wide.data, wide.blank), None
    if plane_of(wide.grid) != plane_of(asked) and not Processes(A).several and has_formula(A, y):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of streaks, which the solver then removes
            x = dr.FBP("hann", _SMOOTH, extend=True)(y, A).clamp_min(0)
    x = dr.SIRT(_SPREADING)(y, A, init=x)
    return x.clamp_min(_FLOOR * x.max()) if multiplies(solver) else x
