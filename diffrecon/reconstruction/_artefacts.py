"""CT's corrections for metal and for beam hardening. What they need to know is found once, also for many slabs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from diffrecon.geometry import Grid
from diffrecon.preprocessing import hardening_curve, metal_threshold, reduce_metal
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._options import Options
from diffrecon.scans import Scan, average_onto
from diffrecon.solvers import FBP, has_formula


@dataclass(frozen=True)
class Remedies:
    threshold: float | None = None  # of metal
    curve: Callable[[Tensor], Tensor] | None = None
    device: Any = None

    def __call__(self, scan: Scan, grid: Grid) -> tuple[Scan, Tensor | None]:
        """The scan without its metal, and the metal's image on ``grid``."""
        metal, scan = None, replace(scan, data=scan.data.to(self.device or scan.data.device))
        if self.threshold is not None:
            cleaned, metal = reduce_metal(scan.data, scan.projector().to(scan.data.device), self.threshold)
            # The counts of a ray through metal say nothing of the value that has replaced it.
            scan = replace(scan, data=cleaned, weights=None if metal.any() else scan.weights)
            metal = metal if grid == scan.grid else average_onto(metal, scan.grid, grid)
        return scan if self.curve is None else replace(scan, data=self.curve(scan.data)), metal


def remedies_for(scan: Scan, options: Options) -> Remedies:
    for name in ("metal", "beam_hardening"):
        if getattr(options, name) and (scan.modality != "ct" or scan.blank is not None):
            held = "counts" if scan.modality == "ct" else f"a {scan.modality.upper()} scan"
            raise ValueError(f"`{name}` corrects the line integrals of CT, got {held}")
    remedies = Remedies(device=options.device)
    if options.metal:
        remedies = replace(remedies, threshold=_threshold(remedies(scan, scan.grid)[0], options.metal))
    if not options.beam_hardening:
        return remedies
    curve = hardening_curve(remedies(scan, scan.grid)[0].data, scan.geometry)
    note(scan, f"corrected for beam hardening, which adds {curve.gain:.1%} to the longest paths")
    return replace(remedies, curve=curve)


def _threshold(scan: Scan, given: bool | float) -> float:
    A = scan.projector().to(scan.data.device)
    if not has_formula(A, scan.data):
        raise ValueError("`metal` is found with FBP, which has no formula for this scan")
    x = FBP()(scan.data.detach(), A)
    threshold = metal_threshold(x) if given is True else given
    done = "replaced the rays through it, and put it back" if x.max() > threshold else "and found none in these slices"
    note(scan, f"took values above {threshold:.3g} for metal, {done}")
    return threshold
