"""Filtered back-projection."""

from typing import Any

from torch import Tensor

from diffrecon import _checks
from diffrecon._modules import walk
from diffrecon._settings import Real, Setting
from diffrecon.geometry import Grid, central_beam, with_wedges_bridged
from diffrecon.operators import LinearOperator, task
from diffrecon.solvers.analytic.base import AnalyticSolver
from diffrecon.solvers.analytic.fbp_formulas import Setup, formula_for
from diffrecon.solvers.analytic.filters import WINDOWS
from diffrecon.solvers.core.problem import Problem


class FBP(AnalyticSolver):
    """Filtered back-projection: weight each ray, convolve each view with a ramp, and sum the views.

    Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3. The formula follows the
    operator's geometry. Uneven angles, repeated views, short scans and a detector shifted to one side are weighted so
    that each line counts once. The result is in the image's own units. A circular cone beam gets FDK (Feldkamp, Davis
    and Kress, 1984), plane integrals get Radon's formula, and k-space gets the inverse FFT with its coils combined. PET
    data are divided by the operator's normalisation and attenuation, rebinned to single slices and arc-corrected.
    SPECT's attenuation and blur are ignored.

    Args:
        filter: The ramp's window, from sharpest to smoothest: ``"ramp"``, ``"shepp-logan"``, ``"cosine"``,
            ``"hamming"`` or ``"hann"``.
        cutoff: The highest frequency kept, as a fraction of the detector's Nyquist frequency.
        extend: For an object that is wider than the detector: continue each view as a uniform cylinder would. This
            removes the bright rim. The image is then no longer linear in the data, and its level is an estimate.

    Example:
        >>> grid = dr.Grid((64, 64))
        >>> A = dr.projector(dr.ParallelBeam(90, 91), grid)
        >>> dr.FBP("hann")(A(torch.ones(64, 64)), A)[32, 32].round(decimals=2)
        tensor(1.)
    """

    def __init__(self, filter: str = "ramp", cutoff: Real = 1.0, *, extend: bool = False) -> None:
        super().__init__(extend=extend)
        self.filter = _checks.choice("filter", filter, WINDOWS)
        self.cutoff = Setting("cutoff", cutoff)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        asks_for_a_window = self.filter != "ramp" or self.cutoff.fixed != 1
        if type(self) is FBP and asks_for_a_window and any(hasattr(part, "coil_maps") for part in walk(problem.A)):
            _checks.warn("FBP's filter and cutoff have no effect on k-space; blur the image, or weight the data")

    def _invert(self, y: Tensor, geometry: Any, grid: Grid, keeper: LinearOperator) -> Tensor:
        if (formula := formula_for(geometry)) is None:
            self._refuse(geometry)
        if (beam := central_beam(geometry)) is not None:
            y, geometry = with_wedges_bridged(y, geometry, beam)
        return formula(y, geometry, grid, Setup(self.filter, self.cutoff(), keeper))

    def _as_task(self) -> tuple[str, list[Tensor], tuple[Any, ...]]:
        cutoff, options = self.cutoff(), (self.filter, self.extend)
        return ("_fbp", [cutoff], options) if isinstance(cutoff, Tensor) else ("_fbp", [], (cutoff, *options))


@task
def _fbp(A: LinearOperator, y: Tensor, cutoff: float | Tensor, filter: str, extend: bool) -> Tensor:
    solver = FBP(filter, extend=extend)
    solver.cutoff.fixed = cutoff  # type: ignore[assignment]  # checking it again would wait for the device
    return solver.solve(Problem(y, A))
