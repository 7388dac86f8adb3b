"""Direct Fourier reconstruction."""

import math
from typing import Any, NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from diffrecon._tensors import match
from diffrecon.geometry import (
    Grid,
    ParallelBeam,
    between_angles,
    centred,
    corner_radius,
    coverage,
    joins_halves,
    kept,
    to_half_turn,
    traits_of,
)
from diffrecon.operators import LinearOperator, Nufft, task
from diffrecon.solvers.analytic.base import AnalyticSolver
from diffrecon.solvers.analytic.filters import ramp_spectrum
from diffrecon.solvers.core.problem import Problem

_TOLERANCE = 1e-3  # of the transform: well below what sampling the views leaves
_FARTHEST = 5  # half widths of the detector, beyond which the filtered views are negligible
_FEW = 0.7  # views for each pixel across; fewer leave streaks, so they are filled up to this
_SPARE = 64  # further views, which small images gain from and large ones hardly pay for


class DirectFourier(AnalyticSolver):
    """Each view's spectrum is a line through the image's: weight those lines by the ramp, and transform them back.

    O'Sullivan, IEEE Trans. Med. Imaging 4, 200 (1985), with a non-uniform FFT. The image is about that of ``FBP``, and
    a large one takes less time. Between few views it interpolates further ones, which turns streaks into a blur along
    circles. Fan beams and half acquisitions are rebinned first, and PET, SPECT and MRI are treated as in ``FBP``.

    Args:
        extend: As for ``FBP``.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(180, 91), dr.Grid((64, 64)))
        >>> dr.DirectFourier()(A(torch.ones(64, 64)), A)[32, 32].round(decimals=1)
        tensor(1.)
    """

    def _invert(self, y: Tensor, geometry: Any, grid: Grid, keeper: LinearOperator) -> Tensor:
        traits = traits_of(geometry)
        if not traits.axis or traits.panel:
            self._refuse(geometry)
        joined = joins_halves(geometry)
        if not traits.parallel or (joined and abs(geometry.offset) > geometry.spacing):
            y, geometry = to_half_turn(y, geometry, bridged=joined)
        backend = "torch" if getattr(keeper, "backend", None) == "torch" else "auto"
        spokes = kept(geometry, ("spokes", grid, backend), y, lambda: _spokes(geometry, grid, backend, y))
        spectra = torch.fft.rfft(y, spokes.length)[..., : spokes.k.shape[1]] * spokes.radial
        if spokes.between is not None:
            before, after, way = spokes.between
            both = torch.view_as_real(torch.cat([spectra, spectra.conj()], -2))  # a view's opposite is its conjugate
            spectra = torch.view_as_complex(
                torch.lerp(both.index_select(-3, before), both.index_select(-3, after), way)
            )
        return spokes.transform(spectra * spokes.weights, spokes.k, adjoint=True).real.contiguous()

    def _as_task(self) -> tuple[str, list[Tensor], tuple[Any, ...]]:
        return "_direct_fourier", [], (self.extend,)


@task
def _direct_fourier(A: LinearOperator, y: Tensor, extend: bool | None) -> Tensor:
    return DirectFourier(extend=extend).solve(Problem(y, A))


class _Spokes(NamedTuple):
    """Half of each view's line in k-space. The other half is its conjugate, so the image is twice the real part."""

    length: int  # of a padded view
    radial: Tensor  # the ramp, and the phase that puts a view's origin on the axis
    between: tuple[Tensor, Tensor, Tensor] | None  # for few views: each spoke's two, and its way from one to the other
    k: Tensor
    weights: Tensor  # each spoke's angle, and the phase that puts the origin on the grid's pixel ``n // 2``
    transform: Nufft


def _spokes(beam: ParallelBeam, grid: Grid, backend: str, like: Tensor) -> _Spokes:
    t, angles = beam.positions().detach(), beam.angles.detach()
    seen = max(float(t.abs().max()), beam.spacing)
    # The filtered views repeat with the padded length, which so must span from any bin to any pixel, both ways.
    span = 2 * (seen + min(corner_radius(grid), _FARTHEST * seen))
    length = 2 * next_fast_len(math.ceil(span / beam.spacing / 2) + 1, real=True)
    highest = [0.5 / step for step in grid.spacing[::-1]]
    frequencies = torch.fft.rfftfreq(length, beam.spacing, dtype=t.dtype, device="cpu")
    frequencies = frequencies[frequencies <= math.hypot(*highest)]

    ramp = ramp_spectrum(length, beam.spacing, t) * (2 / length)
    ramp[[0, -1]] /= 2  # these two are their own conjugates
    smoothing = torch.sinc(frequencies * beam.spacing) ** 2  # as by FBP's interpolation, without which edges ring
    radial = torch.polar(ramp[: len(frequencies)] * smoothing, -2 * math.pi * frequencies * t[0])

    across = min(2 * seen, max(grid.extent)) / max(beam.spacing, min(grid.spacing))
    shares, between = coverage(angles, math.pi).share[:, None], None
    if len(angles) < _FEW * across:
        count = math.ceil(_FEW * across) + _SPARE
        known, angles = torch.cat([angles, angles + math.pi]), centred(count) * (math.pi / count)
        before, after, way = between_angles(known, angles)
        between = before.to(like.device), after.to(like.device), match(way[:, None, None], like)
        shares = shares.new_full((count, 1), math.pi / count)

    k = torch.stack([angles.cos(), angles.sin()], 1)[:, None] * frequencies[:, None]
    middle = torch.stack([axis[len(axis) // 2] for axis in grid.coordinates()[::-1]])
    weights = torch.polar(shares * (k.abs() <= k.new_tensor(highest)).all(-1), 2 * math.pi * (k @ middle))
    transform = Nufft(grid, k.shape[:-1], backend, _TOLERANCE)
    return _Spokes(length, match(radial, like), between, match(k, like), match(weights, like), transform)
