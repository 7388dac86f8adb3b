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
from diffrecon.solvers.analytic.filters import WINDOWS, windowed
from diffrecon.solvers.core.problem import Problem


class FBP(AnalyticSolver):
    """Filtered back-projection: weight each ray, convolve each view with a ramp, and sum the views.

    Kak and Slaney, Principles of Computerized Tomographic Imaging (1988), chapter 3. The formula follows the
    operator's geometry. Uneven angles, repeated views, short scans and a detector shifted to one side are weighted so
    that each line counts once. The result is in the image's own units. A circular cone beam gets FDK (Feldkamp, Davis
    and Kress, 1984), a helix gets weighted FBP (Stierstorfer et al., 2004), plane integrals get Radon's formula, and
    k-space gets the windowed inverse FFT with its coils combined. PET data are divided by the operator's normalisation
    and attenuation, bridged where that is zero, rebinned to single slices and arc-corrected. SPECT's attenuation gets
    Chang's first-order correction (IEEE Trans. Nucl. Sci. 25, 638, 1978), and its blur stays.

    Args:
        filter: The ramp's window, from sharpest to smoothest: ``"ramp"``, ``"shepp-logan"``, ``"cosine"``,
            ``"hamming"`` or ``"hann"``.
        cutoff: The highest frequency kept, as a fraction of the detector's Nyquist frequency.
        extend: Continue each view as a uniform cylinder would, which removes the bright rim of an object that is wider
            than the detector. The image's level is then an estimate. By default this is done for each scan whose views
            are cut off; with False, the image is always linear in the data.

    Example:
        >>> grid = dr.Grid((64, 64))
        >>> A = dr.projector(dr.ParallelBeam(90, 91), grid)
        >>> dr.FBP("hann")(A(torch.ones(64, 64)), A)[32, 32].round(decimals=2)
        tensor(1.)
    """

    def __init__(self, filter: str = "ramp", cutoff: Real = 1.0, *, extend: bool | None = None) -> None:
        super().__init__(extend=extend)
        self.filter = _checks.choice("filter", filter, WINDOWS)
        self.cutoff = Setting("cutoff", cutoff)

    def _solve(self, problem: Problem) -> Tensor:
        x, has_window = super()._solve(problem), self.filter != "ramp" or self.cutoff.fixed != 1
        spaces: list[Any] = [part for part in walk(problem.A) if hasattr(part, "coil_maps")]
        return windowed(x, spaces[0].grid.ndim, self.filter, self.cutoff()) if spaces and has_window else x

    def _invert(self, y: Tensor, geometry: Any, grid: Grid, keeper: LinearOperator) -> Tensor:
        if (formula := formula_for(geometry)) is None:
            self._refuse(geometry)
        if (beam := central_beam(geometry)) is not None and not getattr(geometry, "pitch", 0):
            y, geometry = with_wedges_bridged(y, geometry, beam)
        return formula(y, geometry, grid, Setup(self.filter, self.cutoff(), keeper))

    def _as_task(self) -> tuple[str, list[Tensor], tuple[Any, ...]]:
        cutoff, options = self.cutoff(), (self.filter, self.extend)
        return ("_fbp", [cutoff], options) if isinstance(cutoff, Tensor) else ("_fbp", [], (cutoff, *options))


@task
def _fbp(A: LinearOperator, y: Tensor, cutoff: float | Tensor, filter: str, extend: bool | None) -> Tensor:
    solver = FBP(filter, extend=extend)
    solver.cutoff.fixed = cutoff  # type: ignore[assignment]  # checking it again would wait for the device
    return solver.solve(Problem(y, A))
