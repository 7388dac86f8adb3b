"""A cone beam from its files to its volume, without ever holding all of either."""

import contextlib
import math
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import torch

from diffrecon import _checks
from diffrecon.geometry import is_truncated, learned_tensors, some_rows, traits_of
from diffrecon.io import ConeViews, is_cone, opened_cone, stack_layout, thinning
from diffrecon.operators import from_outside, learns
from diffrecon.reconstruction._account import log, method_used, note, progress_bar
from diffrecon.reconstruction._artefacts import remedies_for
from diffrecon.reconstruction._correct import asked_grid
from diffrecon.reconstruction._memory import need_of, stays_in_memory
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._place import placed
from diffrecon.reconstruction._read import READING, located
from diffrecon.reconstruction._solve import Solution, collected
from diffrecon.reconstruction.defaults.solvers import check_settings
from diffrecon.scans import Image, Scan
from diffrecon.solvers import FBP, ConeSlabs, comes_in_slabs

_SMALL = 1 << 24  # values in a scan that is simply read whole, if it fits
#: The options that it serves. Any other goes the usual way, which uses it or refuses it.
_SERVED = {"settings", "method", "solver", "size", "pixel_size", "beam_hardening", "memory", "scratch", "device"}
_SERVED |= {"seed", "progress"}


def streamed(given: Any, options: Options) -> Image | None:
    """None unless it is FBP of a large cone beam."""
    chosen = {field.name for field in fields(options) if _is_set(getattr(options, field.name))}
    is_fbp = options.method in (None, "fbp") or (type(options.solver) is FBP and not learns(options.solver))
    if not is_fbp or chosen - _SERVED - (set() if isinstance(given, Scan) else READING):
        return None
    name = "a scan" if isinstance(given, Scan) else Path(given).name if isinstance(given, (str, Path)) else None
    with contextlib.ExitStack() as files:
        cone = _held(given, options) if isinstance(given, Scan) else name and _stored(Path(given), options, files)
        if not cone or cone.survey.modality != "ct" or learned_tensors(cone.geometry):
            return None
        if not comes_in_slabs(cone.geometry):
            return None
        scan, solver = replace(cone.survey, grid=cone.grid), _solver(cone, options)
        grid = asked_grid(scan, options)
        for text in scan.notes:
            log.info(text)
        curve = remedies_for(cone.survey, options).curve or (lambda lines: lines)
        note(scan, method_used("fbp", solver, weighted=False))
        device = torch.device(options.device or scan.data.device)
        slabs = ConeSlabs(solver, lambda *part: curve(cone.lines(*part)), cone.geometry, grid, cone.halo, device)
        x, said = _volume(slabs, options), len(scan.notes)
    for text in scan.notes[said:]:
        log.info(text)
    return placed(Solution(x), scan, grid, solver, options, str(name))


def _is_set(value: Any) -> bool:
    return value is not None and value is not False


def _is_large(shape: tuple[int, ...], options: Options) -> bool:
    voxels = shape[1] * (options.size or shape[2]) ** 2
    return math.prod(shape) > _SMALL or need_of("fbp", math.prod(shape), voxels) > _checks.memory_limit()


def _stored(name: Path, options: Options, files: contextlib.ExitStack) -> ConeViews | None:
    path, arguments = located(name, options)
    shape, entry = stack_layout(path, arguments["geometry"], options.variable)
    if shape is None or not is_cone(shape, entry) or not _is_large(shape, options):
        return None
    return files.enter_context(opened_cone(path, scratch=options.scratch, **arguments))


def _held(scan: Scan, options: Options) -> ConeViews | None:
    y, cone = scan.data, scan.geometry
    extras = scan.blank, scan.background, scan.normalization, scan.attenuation
    is_plain = y.ndim == 3 and y.dtype == torch.float32 and not y.requires_grad and not any(map(_is_set, extras))
    is_usual = traits_of(cone).panel and traits_of(cone).axis and not from_outside(cone, "analytic_inverse")
    if not (is_usual and is_plain and _is_large(y.shape, options)):
        return None
    views, rows = thinning(cone, lambda views, rows: y[views, rows])
    thin = some_rows(cone.subset(views), rows)
    survey = replace(scan, data=y[views, rows], geometry=thin, weights=None, notes=list(scan.notes))
    return ConeViews(survey, cone, scan.grid, lambda views, rows: y[views, rows])


def _solver(cone: ConeViews, options: Options) -> FBP:
    check_settings("fbp", options.settings)
    own: Any = options.solver or FBP(**options.settings)
    extend = (is_truncated(cone.survey.data, cone.survey.geometry) or None) if own.extend is None else own.extend
    return FBP(own.filter, own.cutoff(), extend=extend)


def _volume(slabs: ConeSlabs, options: Options) -> torch.Tensor:
    shape, memory = slabs.grid.shape, _checks.memory_limit()
    memory -= 4 * math.prod(shape) * stays_in_memory(math.prod(shape))
    slabs.cone.check_grid(slabs.grid)
    with progress_bar(options.progress, total=shape[0], unit="slice", unit_scale=True) as bar:
        return collected(slabs.images(memory, bar.update), shape, options)
