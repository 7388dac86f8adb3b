"""Stacks of projections in plain arrays, TIFF files and folders."""

import itertools
import os
import re
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon.io._arrays import ARRAYS, by_role, main_array, read_variables
from diffrecon.io._files import existing, natural_order, reading
from diffrecon.io.ct.projections import Projections, Stack
from diffrecon.io.ct.tiff_frames import pages, series
from diffrecon.io.images.pictures import TIFF

_REFERENCES = {"flats": r"(flat|white|bright|blank|ob|io|ff)", "darks": r"(dark|di|dc|df)"}
_REGULAR = 0.7  # of the steps between files' numbers. If fewer are alike, the numbers are times or rounded angles


def _tiffs(folder: Path) -> list[Path]:
    return natural_order(path for path in folder.rglob("*") if path.suffix.lower() in TIFF)


def _role(path: Path) -> str:
    """Flats and darks are known by a word in the file's name or its folder's, such as ``scan_flat_01`` or ``darks``."""
    words = re.findall(r"[a-z]+", str(path.with_suffix("")).lower())
    return next(
        (role for role, start in _REFERENCES.items() if any(re.fullmatch(start + "(s|fields?)?", w) for w in words)),
        "data",
    )


def read_folder(folder: Path) -> Projections:
    paths = _tiffs(folder)
    groups = [[p for p in paths if _role(p.relative_to(folder)) == role] for role in ("data", "flats", "darks")]
    if (data := series(groups[0])) is None:
        raise ValueError("it holds no TIFF projections")
    if len({path.parent for path in groups[0]}) > 1:
        raise ValueError("it holds projections in several folders; name the one that is meant")
    note = f"read {len(groups[0])} projections, {groups[0][0].name} to {groups[0][-1].name}"
    return Projections(
        data,
        series(groups[1]),
        series(groups[2]),
        notes=[f"{note}, {len(groups[1])} flats and {len(groups[2])} darks"],
        gap=_gap(groups[0], groups[1] + groups[2]),
    )


def _gap(projections: list[Path], others: list[Path]) -> str | None:
    """Where the files' numbers skip some. Flats and darks may be numbered along with them."""
    fields = [re.findall(r"[0-9]+", path.stem) for path in projections]
    count = statistics.mode(map(len, fields))
    columns = [[int(n) for n in column] for column in zip(*(own for own in fields if len(own) == count))]
    if len(counters := [column for column in columns if len(set(column)) == len(column) > 2]) != 1:
        return None
    numbers = sorted(counters[0])
    steps = np.diff(numbers).tolist()
    step, taken = statistics.mode(steps), {int(n) for path in others for n in re.findall(r"[0-9]+", path.stem)}
    if steps.count(step) < _REGULAR * len(steps):
        return None
    for before, after in itertools.pairwise(numbers):
        if after - before > 1.5 * step and not all(n in taken for n in range(before + step, after, step)):
            return f"its files' numbers skip from {before} to {after}"
    return None


def _views_first(array: Any, matlab: bool, views: int | None) -> tuple[int, ...]:
    """The order of axes that puts the views first: by their number if that tells, else by the format's custom."""
    usual = (array.ndim - 1, *range(array.ndim - 1)) if matlab else tuple(range(array.ndim))
    fitting = [axis for axis, size in enumerate(array.shape) if size == views]
    if usual[0] in fitting or len(fitting) != 1 or array.ndim > 3:
        return usual
    return (fitting[0], *(axis for axis in range(array.ndim) if axis != fitting[0]))


def from_variables(variables: dict[str, Any], matlab: bool, variable: str | None, views: int | None) -> Projections:
    array, angles, raw_notes = main_array(variables, variable), by_role(variables, "angles"), []
    if angles is not None:
        angles, views = np.ravel(angles).astype(float).tolist(), views or angles.size
    order = _views_first(array, matlab, views)
    if order[0]:
        raw_notes.append(f"took axis {order[0]} of the array of shape {array.shape} as the views")
    parts = array, by_role(variables, "flats"), by_role(variables, "darks")
    data, flats, darks = (
        None
        if p is None or (k and p is array)
        else Stack.of(np.atleast_2d(p.transpose(order) if p.ndim == array.ndim else p))
        for k, p in enumerate(parts)
    )
    assert data is not None
    return Projections(data, flats, darks, notes=raw_notes, angles=angles)


def read_frames(source: Any, views: int | None) -> Stack:
    """Flats or darks that are given apart: an array, a file or a folder."""
    if not isinstance(source, (str, os.PathLike)):
        return Stack.of(np.atleast_2d(np.asarray(source)))
    with reading(path := existing(source), "flats or darks"):
        if path.is_dir():
            if (frames := series(_tiffs(path))) is None:
                raise ValueError("it holds no TIFF files")
            return frames
        if path.suffix.lower() not in ARRAYS:
            return pages(path)
        variables = {name: np.atleast_2d(v) for name, v in read_variables(path).items() if isinstance(v, np.ndarray)}
        return from_variables(
            variables, path.suffix.lower() == ".mat" and min(main_array(variables, None).shape) > 1, None, views
        ).data
