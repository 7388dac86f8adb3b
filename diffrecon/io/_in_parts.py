"""Scans that are too large to hold: parallel beams slab by slab, and cone beams by a few views and rows."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.chunks import split_views
from diffrecon.geometry import TURN, ConeBeam, Grid, fixed, panel_offsets, some_rows
from diffrecon.io._files import PathLike, reading
from diffrecon.io._load_scan import opened_stack
from diffrecon.io._mapped import on_disk
from diffrecon.io.ct.exposures import PIECE, Exposures
from diffrecon.io.ct.projections import ALL, Stack
from diffrecon.io.guesses.ct import Prepared, accounted, check_shape, to_scan
from diffrecon.preprocessing import remove_stripes
from diffrecon.scans import Scan

_SURVEYED = 1 << 22  # values from which a cone beam's axis and its object's extent are found
_STEP, _FEWEST_ROWS = math.radians(0.5), 5  # between the views among them, and rows
_TURNS, _LOOKS = 3, 32  # of a helix, which are enough for that; and views by which those are chosen


def load_slabs(path: PathLike, size: int, geometry: Any = None, **options: Any) -> Iterator[Scan]:
    """A parallel-beam stack as scans of a few slices, each read when it is needed.

    All share one judgement of what the values are, and one rotation axis. That is found from the middle slices, or if
    those are empty, from the slices that show the most.

    Args:
        path: Projections in HDF5, NeXus, TIFF or ``.npy``.
        size: The slices in each scan. The last may have fewer.
        geometry: As for ``load_scan``.
        options: Its ``flats``, ``darks``, ``center``, ``log``, ``stripes`` and ``values``.

    Example:
        >>> dr.save("stack.npy", torch.zeros(90, 5, 64))
        >>> [len(scan.data) for scan in dr.io.load_slabs("stack.npy", 2)]
        [2, 2, 1]
    """
    slabs = telling_and_all_slabs(path, size, geometry, **options)
    next(slabs)
    yield from slabs


def telling_and_all_slabs(path: PathLike, size: int, geometry: Any, **options: Any) -> Iterator[Scan]:
    """First a few slices that stand for the whole stack, and then each slab."""
    size = _checks.integer("size", size)
    with opened_stack(path, geometry, **options) as stack, reading(Path(path), "a scan"):
        yield (telling := to_scan(stack, stack.telling))
        wanted = replace(stack.wanted, center=None)
        stack = replace(stack, geometry=telling.geometry, entry=None, grid=telling.grid, wanted=wanted)
        for first in range(0, stack.raw.data.shape[1], size):
            yield replace(to_scan(stack, slice(first, first + size)), notes=telling.notes, guesses=telling.guesses)


@dataclass
class ConeViews:
    """A cone beam whose line integrals are read on demand, as ``lines(views, rows)``."""

    survey: Scan  # a few of its rows and views
    geometry: ConeBeam
    grid: Grid
    lines: Callable[[slice, slice], Tensor]
    halo: int = 0  # rows that are read on each side of those that are asked for


def is_cone(shape: tuple[int, ...] | None, entry: dict[str, Any]) -> bool:
    """By what ``stack_layout`` says."""
    kind = entry.get("type", "ConeBeam" if "source_to_origin" in entry else "")
    return shape is not None and shape[1] > 1 and str(kind).lower() == "conebeam"


@contextlib.contextmanager
def opened_cone(path: PathLike, geometry: Any, scratch: PathLike | None, **options: Any) -> Iterator[ConeViews]:
    """The survey's notes are complete once the block has ended."""
    with opened_stack(path, geometry, **options) as stack:
        with reading(Path(path), "a scan"):
            check_shape(stack.geometry, stack.raw.data.shape)
            cone = _surveyed(stack)
        exposures, stripes = stack.exposures, stack.wanted.stripes

        def lines(views: slice, rows: slice) -> Tensor:
            with reading(Path(path), "a scan"):
                _checks.finite("the data", part := exposures.lines(views, rows))
                return part

        cone.lines = _without_stripes(lines, cone.geometry.shape, stripes, scratch) if stripes else lines
        yield cone
        cone.survey.notes += accounted(exposures)


def thinning(cone: ConeBeam, lines: Callable[[slice, slice], Tensor]) -> tuple[slice, slice]:
    """The views and the rows of a survey. One of the rows is the nearest to the source's plane."""
    (count, rows, bins), step = cone.shape, float(cone.angles.diff().abs().median()) if len(cone.angles) > 1 else TURN
    around = math.ceil(_TURNS * TURN / step / 2) if cone.pitch and step else count
    first = 0
    if 2 * around < count:  # then the part of the helix that sees the most
        looks = range(0, count, math.ceil(count / _LOOKS))
        masses = [float(lines(slice(k, k + 1), slice(None, None, math.ceil(rows / _LOOKS))).mean()) for k in looks]
        first = min(max(looks[masses.index(max(masses))] - around, 0), count - 2 * around)
    views = slice(first, first + 2 * around, max(int(_STEP / max(step, 1e-9)), 1))
    wanted = max(_SURVEYED // (len(range(count)[views]) * bins), _FEWEST_ROWS)
    stride, level = math.ceil(rows / wanted), (rows - 1) / 2 + float(panel_offsets(cone)[0]) / cone.spacing[0]
    return views, slice(round(level) % stride, None, stride)


def _surveyed(stack: Prepared) -> ConeViews:
    whole, (views, rows) = fixed(stack.geometry), thinning(stack.geometry, replace(stack.exposures).lines)
    thin, numbers = some_rows(whole.subset(views), rows), range(whole.shape[0])[views]
    source, runs = replace(stack.exposures), (numbers[run] for run in split_views(thin.shape, PIECE))
    lines = torch.cat([source.lines(slice(run.start, run.stop, run.step), rows) for run in runs])
    survey = to_scan(replace(stack, exposures=Exposures(Stack.of(lines.numpy())), geometry=thin))
    if not torch.equal(survey.geometry.angles, thin.angles):
        whole.angles = -whole.angles
    for taken in (survey.guesses, survey.guesses.get("geometry", {})):
        taken |= {"angles": whole.angles.rad2deg().tolist()} if "angles" in taken else {}
    whole.tilt, whole.pitch, whole.height = (getattr(survey.geometry, name) for name in ("tilt", "pitch", "height"))
    whole.offset = float(panel_offsets(whole)[0]), float(panel_offsets(survey.geometry)[1])
    usual = whole.default_grid()
    grid = stack.grid or Grid((usual.shape[0], *survey.grid.shape[1:]), usual.spacing)
    return ConeViews(survey, whole, grid, stack.exposures.lines, stack.exposures.halo)


def _without_stripes(lines: Any, shape: tuple[int, ...], size: int, scratch: PathLike | None) -> Any:
    """A stripe shows only in all views of its row. So the rows go through a file, as sinograms."""
    views, rows, bins = shape
    bands = (lines(ALL, band).movedim(0, 1) for band in split_views((rows, views, bins), PIECE))
    stack = Stack.of(on_disk((remove_stripes(band, size) for band in bands), (rows, views, bins), scratch))
    return lambda views, rows: stack.load("the data", views, rows).movedim(0, 1)
