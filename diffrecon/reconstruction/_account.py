"""What a reconstruction did and left out, in words."""

import logging
import sys
from typing import Any

from tqdm import tqdm

from diffrecon.geometry import scanner_of
from diffrecon.scans import EMISSION, Scan
from diffrecon.solvers import FBP, MLAA, AnalyticSolver, Extrapolated, IterativeSolver, Solver

#: It hears each note as it is made. Notes name an option between backticks, which the command turns into a flag.
log = logging.getLogger("diffrecon")
_PATIENCE = 1.0  # seconds of work, after which a bar appears


def note(scan: Scan, text: str) -> None:
    """Record it once, for the image. The copies of a scan share their notes."""
    if text not in scan.notes:
        scan.notes.append(text)
        log.info(text)


def shows_progress(wanted: bool | None) -> bool:
    """A bar redraws its line, which only a terminal or a notebook can do."""
    return (sys.stderr.isatty() or "ipykernel" in sys.modules) if wanted is None else wanted


def progress_bar(wanted: bool | None, **options: Any) -> tqdm:
    return tqdm(disable=not shows_progress(wanted), delay=0 if wanted else _PATIENCE, **options)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def method_used(name: str, solver: Solver, weighted: bool) -> str:
    if isinstance(solver, Extrapolated):
        return f"{method_used(name, solver.solver, weighted)}, extrapolated"
    parts = []
    if isinstance(solver, FBP):
        parts.append(f"the {solver.filter} filter")
    if isinstance(solver, AnalyticSolver) and solver.extend:
        parts.append("the truncated views extended")
    if isinstance(solver, IterativeSolver):
        parts.append(("at most " if solver.stop else "") + _counted(solver.iterations, "iteration"))
    if isinstance(subsets := vars(solver).get("subsets"), int):
        parts.append(_counted(subsets, "subset"))
    if weighted:
        parts.append("each datum weighted by its noise")
    return f"method: {name}" + (f", with {' and '.join(parts)}" if parts else "")


def physics_left_out(scan: Scan, solver: Solver) -> list[str]:
    """Of an emission scan, as a list of at most one sentence."""
    if scan.modality not in EMISSION:
        return []
    is_bare = scan.attenuation is None and not scan.attenuated
    absent = {"attenuation (`attenuation`)": is_bare and not isinstance(solver, MLAA)}
    if scan.modality == "pet":
        # One weight for each plane, as a reader may give, says nothing of single detectors.
        is_coarse = scan.normalization is None or scan.normalization.squeeze().ndim < 2
        scanner = scanner_of(scan.geometry)
        if hasattr(scanner, "efficiencies"):  # whose pairs lie along one axis
            is_coarse = scan.normalization is None and scanner.efficiencies is None
        absent["the detectors' efficiencies"] = is_coarse
        absent["randoms and scatter"] = scan.background is None
        absent["scatter"] = scan.randoms_only
    else:
        if not isinstance(solver, AnalyticSolver):
            is_sharp = getattr(scan.geometry, "collimator", None) is None and not hasattr(scan.geometry, "holes")
            absent["the collimator's blur (`collimator`)"] = is_sharp
        else:
            absent[f"the collimator's blur, which {type(solver).__name__} cannot undo"] = True
        absent["scatter"] = scan.background is None and getattr(scan.geometry, "scatter", None) is None
    names = [name for name, is_absent in absent.items() if is_absent]
    return [f"not modelled: {'; '.join(names)}"] if names else []
