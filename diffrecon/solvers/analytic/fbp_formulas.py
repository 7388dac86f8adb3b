"""The formulas of filtered back-projection, one for each kind of beam."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.chunks import split_views
from diffrecon.geometry import (
    TURN,
    ConeBeam,
    FanBeam,
    Grid,
    ParallelBeam,
    ParallelBeam3D,
    Radon3D,
    Rebinning,
    central_fan,
    centred,
    corner_radius,
    coverage,
    directions_of,
    fixed,
    helix_map,
    kept,
    leans_into_the_beam,
    obstacle_to_helix,
    panel_offsets,
    ray_weights,
    reach_of,
    row_beam,
    solid_angles,
    traits_of,
    wedges_of,
)
from diffrecon.operators import LinearOperator, backprojector, helix_backprojector, projector, remembered
from diffrecon.solvers.analytic.filters import ramp_filter, window

_FILTERED = 1 << 24  # a cone beam's data are filtered this many at a time, to bound the memory of their spectra


class Setup(NamedTuple):
    """The solver's filter, and the projector whose back end it uses."""

    filter: str
    cutoff: float | Tensor
    keeper: Any

    @property
    def backend(self) -> str:
        return getattr(self.keeper, "backend", "auto")

    def is_own(self, geometry: Any, grid: Grid) -> bool:
        return geometry is getattr(self.keeper, "geometry", None) and grid == getattr(self.keeper, "grid", None)


def _margin(beam: ParallelBeam | FanBeam, reach: float) -> int:
    """How many bins a grid that casts a shadow of this half width reaches beyond the detector.

    The filtered data are not zero there. Beyond two detectors' widths they are negligible.
    """
    missing = (reach + abs(beam.offset)) / beam.spacing - beam.bins / 2
    return min(max(math.ceil(missing) + 1, 0), 2 * beam.bins)


def _fan_margin(fan: FanBeam, grid: Grid) -> int:
    angle = math.asin(reach_of(grid, fan.source_to_origin) / fan.source_to_origin)
    return _margin(fan, fan.source_to_detector * (math.tan(angle) if fan.detector == "flat" else angle))


def _planar(y: Tensor, beam: Any, grid: Grid, setup: Setup, margin: int, spacing: float, arc: float) -> Tensor:
    def build() -> tuple[Tensor, Any]:
        return ray_weights(beam).to(y), backprojector(beam, grid, setup.backend, margin)

    weights, backproject = kept(beam, ("fbp", grid, setup.backend), y, build)
    return backproject(ramp_filter(y * weights, spacing, setup.filter, setup.cutoff, margin, arc))


def _parallel(y: Tensor, beam: ParallelBeam, grid: Grid, setup: Setup) -> Tensor:
    return _planar(y, beam, grid, setup, _margin(beam, corner_radius(grid)), beam.spacing, arc=0.0)


def _fan(y: Tensor, fan: FanBeam, grid: Grid, setup: Setup) -> Tensor:
    at_axis = fan.spacing * (fan.source_to_origin / fan.source_to_detector)
    arc = fan.spacing / fan.source_to_detector if fan.detector == "curved" else 0.0
    return _planar(y, fan, grid, setup, _fan_margin(fan, grid), at_axis, arc)


def obstacle_to_fdk(geometry: Any) -> str | None:
    if traits_of(geometry).axis and leans_into_the_beam(geometry):
        return "FBP has no formula for laminography in a cone beam; use SIRT or CGLS"
    if getattr(geometry, "pitch", 0) and (obstacle := obstacle_to_helix(geometry)) is not None:
        return f"{obstacle}; use SIRT or CGLS"
    return None


class Feldkamp:
    """Feldkamp, Davis and Kress: each row is filtered as a fan, once its rays are shortened to their shadows."""

    def __init__(self, cone: ConeBeam, grid: Grid, backend: str, like: Tensor) -> None:
        self.cone, self.fan, self.grid, self.backend = fixed(cone), central_fan(cone), grid, backend
        self.margin = _fan_margin(self.fan, grid)
        heights = centred(cone.bins[0]) * cone.spacing[0] - panel_offsets(cone)[0]
        shadows = (self.fan.positions() ** 2 + cone.source_to_detector**2).sqrt()
        self.shortening = (shadows / torch.hypot(shadows, heights[:, None])).to(like)

    def weights(self, views: slice) -> Tensor:
        return ray_weights(self.fan, views).to(self.shortening)[:, None]

    def filtered(self, y: Tensor, weights: Tensor, name: str, cutoff: float | Tensor) -> Tensor:
        at_axis = self.fan.spacing * self.fan.source_to_origin / self.fan.source_to_detector
        return ramp_filter(y * (weights * self.shortening), at_axis, name, cutoff, self.margin)

    def backprojector(self, views: slice) -> Any:
        return backprojector(self.fan.subset(views), self.grid, self.backend, self.margin, self.cone)


def _cone(y: Tensor, cone: ConeBeam, grid: Grid, setup: Setup) -> Tensor:
    if (obstacle := obstacle_to_fdk(cone)) is not None:
        raise ValueError(obstacle)
    if cone.pitch:
        return helix(y, cone, grid, setup, directions_of(cone))

    def build() -> tuple[Feldkamp, list[tuple[slice, Tensor, Any]]]:
        fdk = Feldkamp(cone, grid, setup.backend, y)
        runs = split_views(cone.shape, _FILTERED)
        return fdk, [(views, fdk.weights(views), fdk.backprojector(views)) for views in runs]

    fdk, parts = kept(cone, ("fdk", grid, setup.backend), y, build)
    images = (back(fdk.filtered(y[..., views, :, :], w, setup.filter, setup.cutoff)) for views, w, back in parts)
    return sum(images, next(images))


def helix(y: Tensor, cone: ConeBeam, grid: Grid, setup: Setup, directions: int) -> Tensor:
    """Stierstorfer et al., Phys. Med. Biol. 49, 2209 (2004): filter parallel views, and average each line's."""

    def build() -> tuple[float, int, Rebinning, Any]:
        wedges = wedges_of(cone, directions)
        margin = _margin(wedges.beam, corner_radius(grid))
        backproject = helix_backprojector(helix_map(cone, wedges, grid, margin), setup.backend)
        return wedges.beam.spacing, margin, Rebinning(cone, wedges, y), backproject

    spacing, margin, rebinned, backproject = kept(cone, ("helix", grid, setup.backend), y, build)
    if not rebinned.runs:
        return y.new_zeros(*y.shape[:-3], *grid.shape)
    parts = (ramp_filter(rebinned(y, run), spacing, setup.filter, setup.cutoff, margin) for run in rebinned.runs)
    return backproject(torch.cat([part * (math.pi / directions) for part in parts], -3))


def _laminography(y: Tensor, panel: Any, grid: Grid, setup: Setup) -> Tensor:
    """Lauritsch and Härer, Proc. SPIE 3338, 1127 (1998). A full turn meets each frequency twice, or not at all."""
    if not (turn := coverage(panel.angles, TURN)).complete:
        _checks.warn(f"FBP needs a full turn for laminography, got {math.degrees(turn.span):.4g}°; use SIRT or CGLS")
    # The filtered rows are not zero beyond the panel, so a wider one is projected back.
    margin, (rows, bins) = _margin(row_beam(panel), corner_radius(grid)), panel.bins

    def build() -> tuple[Tensor, LinearOperator]:
        wider = fixed(panel)
        wider.bins = rows, bins + 2 * margin
        scale = math.cos(panel.laminography) / 2 * math.prod(panel.spacing) / math.prod(grid.spacing)
        return (scale * turn.share).to(y)[:, None, None], projector(wider, grid, backend=setup.backend)

    weights, A = kept(panel, ("laminography", grid, setup.backend), y, build)
    return A.H(ramp_filter(y * weights, panel.spacing[1], setup.filter, setup.cutoff, margin))


def _planes(y: Tensor, planes: Radon3D, grid: Grid, setup: Setup) -> Tensor:
    """Radon: ``-1 / (8π²)`` times the second derivative, integrated over the sphere."""
    A = setup.keeper if setup.is_own(planes, grid) else projector(planes, grid)
    weights = remembered(A, "fbp", y, lambda: solid_angles(planes).to(y)[:, None])
    edged = torch.cat([y[..., :1], y, y[..., -1:]], -1)
    length = 2 * planes.bins
    spectrum = torch.fft.rfft(edged.diff(n=2), length) * window(setup.filter, setup.cutoff, length, y)
    bend = torch.fft.irfft(spectrum)[..., : planes.bins] / planes.spacing**2
    return A.H(bend * weights) * (-planes.spacing / (8 * math.pi**2 * math.prod(grid.spacing)))


_FORMULAS: dict[type, Callable[..., Tensor]] = {
    ParallelBeam: _parallel,
    FanBeam: _fan,
    ConeBeam: _cone,
    ParallelBeam3D: _laminography,
    Radon3D: _planes,
}


def formula_for(geometry: Any) -> Callable[..., Tensor] | None:
    return next((formula for kind, formula in _FORMULAS.items() if isinstance(geometry, kind)), None)


def has_formula(A: LinearOperator, y: Tensor) -> bool:
    """Whether FBP serves this operator. Its data are rebinned to find out, but not inverted."""
    found = []

    def invert(_: Tensor, geometry: Any, grid: Grid | None) -> Tensor:
        found.append(formula_for(geometry) is not None and obstacle_to_fdk(geometry) is None)
        return y.new_zeros(()).expand(A.domain_shape if grid is None else grid.shape)

    A.analytic_inverse(y, invert)
    return all(found)
