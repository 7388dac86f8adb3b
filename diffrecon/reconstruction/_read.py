"""Step 1: a scan from a file, a folder or a sample, whole or in slabs."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon import _checks, datasets
from diffrecon._tensors import take_views
from diffrecon.geometry import Collimator, traits_of
from diffrecon.io import (
    PathLike,
    Treatment,
    check_not_read,
    existing,
    is_cone,
    load_scan,
    read_angles,
    read_sections,
    stack_layout,
    telling_and_all_slabs,
    treated,
    with_collimator,
)
from diffrecon.reconstruction._account import log
from diffrecon.reconstruction._correct import asked_grid
from diffrecon.reconstruction._data import fits_counts
from diffrecon.reconstruction._memory import LARGE, check_need, need_of
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._side_images import energy_of
from diffrecon.reconstruction.defaults.methods import METHODS
from diffrecon.scans import Image, Scan

_SLAB = 1 << 26  # values in each slab of a large stack
_SLAB_SHARE = 0.5  # of the memory; the rest is for the volume, and for the slices that stand for the stack
_LENGTHS = ("spacing", "source_to_origin", "source_to_detector")
_PASSED_ON: tuple[str, ...] = (
    "center",
    "flats",
    "darks",
    "stripes",
    "values",
    "variable",
    "energy_window",
    "trajectory_unit",
)
_PASSED_ON += ("axis", "keep_zingers", "keep_drift", "paganin")
#: The options that say how a file is read.
READING = {"geometry", "arc", "start_angle", "angles", *_LENGTHS, *_PASSED_ON}


@dataclass
class Source:
    """With ``slabs``, the scan is a few slices that stand for the whole stack."""

    name: str
    scan: Scan
    options: Options
    slabs: Iterator[Scan] | None = None
    slices: int = 0


def read(given: Scan | PathLike, options: Options, slabs: bool = True) -> Source:
    if not isinstance(given, (Scan, str, Path)):
        raise TypeError(
            f"scan must be a path, a sample's name or a dr.Scan(y, geometry, grid), got {type(given).__name__}"
        )
    if isinstance(options.uncertainty, (str, Path)):
        inputs = [value for name, value in vars(options).items() if name != "uncertainty"]
        check_not_read(
            Path(options.uncertainty),
            [given, *inputs, *(options.guide if isinstance(options.guide, (list, tuple)) else ())],
        )
    source = _held(given, options) if isinstance(given, Scan) else _stored(Path(given), options, slabs)
    if source.slabs is not None:
        for name in ("guide", "uncertainty", "attenuation", "sharded"):
            if (value := getattr(options, name)) is not None and value is not False:
                raise ValueError(
                    f"`{name}` needs the whole scan at once, and this one is taken in slabs; crop it first"
                )
    if options.holes is not None:
        source = replace(source, scan=_with_holes(source.scan, options))
    for note in source.scan.notes:
        log.info(note)
    return replace(source, options=replace(source.options, grid=asked_grid(source.scan, options)))


def _stored(name: Path, options: Options, slabs: bool) -> Source:
    options = _with_known_method(name, options)
    path, arguments = located(name, options)
    arguments["log"] = options.method != "transmission-ml" and not (options.solver and fits_counts(options.solver))
    stack, entry = stack_layout(path, arguments["geometry"], options.variable)
    if not slabs or not (size := options.slab or _usual_slab(stack, entry, options)):
        if stack is not None and is_cone(stack, entry):
            check_need(options.method, math.prod(stack), stack[1] * (options.size or stack[2]) ** 2)
        return Source(path.name, load_scan(path, **arguments), options)
    if stack is None:
        return _in_slabs(path.name, load_scan(path, **arguments), options, size)
    scans = telling_and_all_slabs(path, size, **arguments)
    return Source(path.name, next(scans), options, scans, stack[1])


def _held(scan: Scan, options: Options) -> Source:
    """A scan that was read before."""
    for name in READING - {"center", "stripes", "paganin"}:
        if (value := getattr(options, name)) is not None and value is not False:
            raise ValueError(f"`{name}` is for reading a file; pass the file's path, or give it to dr.load_scan")
    wanted = Treatment(options.center, stripes=options.stripes, paganin=options.paganin)
    scan = treated(replace(scan, notes=list(scan.notes)), wanted)
    scan = scan if options.collimator is None else with_collimator(scan, _collimator(options.collimator))
    return Source("a scan", scan, options) if options.slab is None else _in_slabs("a scan", scan, options, options.slab)


def _in_slabs(name: str, scan: Scan, options: Options, size: int) -> Source:
    if scan.data.ndim != 3 or not traits_of(scan.geometry).parallel or scan.frames is not None:
        raise ValueError(f"`slab` is for a stack of parallel-beam slices, got data of shape {tuple(scan.data.shape)}")
    rows = (slice(first, first + size) for first in range(0, len(scan.data), size))
    return Source(name, scan, options, (_slab(scan, part) for part in rows), len(scan.data))


def _slab(scan: Scan, rows: slice) -> Scan:
    names = ("data", "background", "blank", "weights", "attenuation", "normalization")
    parts: Any = {name: take_views(array, rows, 3) for name in names if (array := getattr(scan, name)) is not None}
    return replace(scan, **parts)


def _usual_slab(stack: tuple[int, ...] | None, entry: dict[str, Any], options: Options) -> int | None:
    """Slices at a time, if this is a large parallel-beam stack."""
    parallel = str(entry.get("type", "ParallelBeam")).lower() == "parallelbeam" and "source_to_origin" not in entry
    if stack is None or not parallel:
        return None
    views, slices, bins = stack
    pixels = (options.size or bins) ** 2
    per_slice = max(views * bins, pixels)
    affordable = _SLAB_SHARE * _checks.memory_limit() / need_of(options.method, views * bins, pixels)
    is_large = per_slice * slices > LARGE or slices > affordable
    return max(int(min(_SLAB / per_slice, affordable)), 1) if is_large else None


def _is_sample(name: Path) -> bool:
    return not name.exists() and str(name) in datasets.names()


def _with_known_method(name: Path, options: Options) -> Options:
    """With the method that a sample needs, unless they ask for another."""
    if not _is_sample(name) or not (known := dict(datasets.sample_method(str(name)))) or options.stripes:
        return options
    method = known.pop("method")
    if options.method not in (None, method) or options.settings.keys() - set(METHODS[method]):
        return options
    settings = options.settings if options.settings.keys() & known.keys() else known | options.settings
    return replace(options, method=method, settings=settings)


def located(name: Path, options: Options) -> tuple[Path, dict[str, Any]]:
    """The path of a file or a sample, and the arguments of ``load_scan``. Options go before what a sample brings."""
    arguments = {key: value.data if isinstance(value := getattr(options, key), Image) else value for key in _PASSED_ON}
    arguments["collimator"] = None if options.collimator is None else _collimator(options.collimator)
    if not _is_sample(name):
        return existing(name), arguments | {"geometry": _geometry(options, {})}
    known = datasets.sample_options(str(name), path := datasets.fetch(str(name)))
    geometry = _geometry(options, known.pop("geometry", {}))
    return path, arguments | {key: v for key, v in known.items() if arguments[key] is None} | {"geometry": geometry}


def _with_holes(scan: Scan, options: Options) -> Scan:
    """A collimator for each of the camera's energies, from the holes' diameter, length and perhaps metal."""
    holes: Any = options.holes
    if options.collimator is not None or np.size(holes) not in (2, 3):
        raise ValueError(
            f"`holes` takes a diameter, a length and perhaps a metal, in place of `collimator`, got {holes}"
        )
    at: Any = functools.partial(Collimator.from_holes, *holes)
    scan = with_collimator(scan, at(energy=options.energy or energy_of(scan)))
    if scan.geometry.peaks is not None:  # the camera is a copy by now
        own = (replace(peak, collimator=at(energy=peak.energy)) for peak in scan.geometry.peaks)
        scan.geometry.peaks = tuple(own)
    return scan


def _collimator(given: Any) -> Collimator:
    if not isinstance(given, Collimator) and np.size(given) != 2:
        raise ValueError(f"collimator must be a dr.Collimator, or its slope and intercept, got {given!r}")
    return given if isinstance(given, Collimator) else Collimator(*given)


def _geometry(options: Options, known: dict[str, Any]) -> Any:
    entry = {name: value for name in _LENGTHS if (value := getattr(options, name)) is not None}
    if options.arc is not None and options.angles is not None:
        raise ValueError("give `arc` or `angles`, not both")
    if options.arc is not None:
        entry["angles"] = {"arc": options.arc, "start": options.start_angle or 0.0}
    elif options.start_angle is not None:
        raise ValueError("`start_angle` needs `arc`")
    if options.angles is not None:
        entry["angles"] = read_angles(options.angles) if isinstance(options.angles, (str, Path)) else options.angles
    if hasattr(options.geometry, "shape"):
        if entry:
            raise ValueError(f"a {type(options.geometry).__name__} is whole, so leave out its {' and '.join(entry)}")
        return options.geometry
    first, second = read_sections(known), read_sections(options.geometry or {})
    return first | second | {"geometry": first["geometry"] | second["geometry"] | entry}
