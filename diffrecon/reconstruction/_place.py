"""Step 5: the solution as an image, with its unit and its place in the patient."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor

from diffrecon import __version__
from diffrecon._tensors import per_sample
from diffrecon.geometry import Grid
from diffrecon.io import save
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._mri import on_shown_grid
from diffrecon.reconstruction._options import Options
from diffrecon.reconstruction._solve import Solution
from diffrecon.reconstruction._units import calibrated
from diffrecon.scans import EMISSION, Image, Scan
from diffrecon.solvers import Solver

_EACH_FRAME = "each frame is solved by itself, and given per second and corrected for any decay"


def placed(solution: Solution, scan: Scan, grid: Grid, solver: Solver, options: Options, source: str) -> Image:
    def per_second(x: Tensor) -> Tensor:
        if scan.frames is None or scan.modality not in EMISSION:
            return x
        note(scan, _EACH_FRAME)
        seconds = scan.frames.weights().to(x.real)
        return x / per_sample(seconds, x)

    x, deviation = per_second(solution.x), None if solution.deviation is None else per_second(solution.deviation)
    if scan.shown is not None:
        note(scan, f"gave the image on the grid that the header asks for, {' × '.join(map(str, scan.shown.shape))}")
        x = on_shown_grid(x, grid, scan.shown)
        deviation = None if deviation is None else on_shown_grid(deviation, grid, scan.shown)
    image = replace(
        scan.image(x, scan.shown or grid), data=x, unit=_unit(scan), frames=scan.frames, uncertainty=deviation
    )
    image = calibrated(image, scan, options.suv)
    image.solver = " ".join(repr(solver).split())
    image.notes.append(f"reconstructed from {source} by diffrecon {__version__} with {image.solver}")
    if image.uncertainty is not None and isinstance(options.uncertainty, (str, Path)):
        notes = [*image.notes, "each pixel's standard deviation over posterior samples"]
        save(options.uncertainty, replace(image, data=image.uncertainty, uncertainty=None, notes=notes))
    return image


def _unit(scan: Scan) -> str | None:
    """The data are sums along rays, so the image has their unit over a length. K-space has none."""
    if scan.modality == "mri":
        return None
    per_length = f"{'1' if scan.modality == 'ct' else 'counts'}/{'mm' if scan.sized else 'pixel'}"
    per_length = "photons/mm³" if hasattr(scan.geometry, "holes") else per_length
    return per_length if scan.frames is None or scan.modality == "ct" else f"{per_length}/s"
