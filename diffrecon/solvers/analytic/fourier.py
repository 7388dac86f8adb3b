"""Direct Fourier reconstruction."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.chunks import split_views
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
    signed_steps,
    to_half_turn,
    traits_of,
)
from diffrecon.operators import LinearOperator, Nufft, task
from diffrecon.solvers.analytic.base import AnalyticSolver
from diffrecon.solvers.analytic.filters import CACHED, fast_length, is_plain, ramp_spectrum
from diffrecon.solvers.core.problem import Problem

_TOLERANCE = 1e-3  # of the transform: well below what sampling the views leaves
_LARGE = 256  # pixels across, from which the CPU's own gridding is faster than the general transform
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
        spokes = kept(geometry, ("spokes", grid), y, lambda: _spokes(geometry, grid, y))
        if backend == "auto" and min(grid.shape) >= _LARGE and y.dtype == torch.float32 and is_plain(y):
            return _gridded(y, spokes, grid, kept(geometry, ("gridding", grid), y, lambda: _gridding(spokes, grid)))
        k, transform = kept(geometry, ("nufft", grid, backend), y, lambda: _nufft(spokes, grid, backend, y))
        return transform(_samples(y, spokes), k, adjoint=True).real.contiguous()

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
    steps: Tensor  # from each sample to the next along each spoke, as (x, y) in cycles per mm
    weights: Tensor  # each spoke's angle, and the phase that puts the origin on the grid's pixel ``n // 2``


def _spokes(beam: ParallelBeam, grid: Grid, like: Tensor) -> _Spokes:
    t, angles = beam.positions().detach(), beam.angles.detach()
    seen = max(float(t.abs().max()), beam.spacing)
    # The filtered views repeat with the padded length, which so must span from any bin to any pixel, both ways.
    span = 2 * (seen + min(corner_radius(grid), _FARTHEST * seen))
    length = 2 * fast_length(math.ceil(span / beam.spacing / 2) + 1)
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

    steps = torch.stack([angles.cos(), angles.sin()], 1) / (length * beam.spacing)
    middle = torch.stack([axis[len(axis) // 2] for axis in grid.coordinates()[::-1]])
    index = torch.arange(len(frequencies), dtype=t.dtype, device="cpu")
    is_held = index <= (steps.new_tensor(highest) / steps.detach().abs()).amin(1, keepdim=True)
    phases = match(((steps @ middle)[:, None] * index).frac(), like) * (2 * math.pi)
    weights = torch.complex(phases.cos(), phases.sin()) * (match(shares, like) * is_held.to(like.device))
    return _Spokes(length, match(radial, like), between, steps, weights)


def _samples(y: Tensor, spokes: _Spokes, views: slice = slice(None)) -> Tensor:
    spectra = torch.fft.rfft(y[..., views, :], spokes.length)[..., : len(spokes.radial)] * spokes.radial
    if spokes.between is not None:
        before, after, way = spokes.between
        both = torch.view_as_real(torch.cat([spectra, spectra.conj()], -2))  # a view's opposite is its conjugate
        spectra = torch.view_as_complex(torch.lerp(both.index_select(-3, before), both.index_select(-3, after), way))
    return spectra * spokes.weights[views]


def _nufft(spokes: _Spokes, grid: Grid, backend: str, like: Tensor) -> tuple[Tensor, Nufft]:
    k = spokes.steps[:, None] * torch.arange(len(spokes.radial), device="cpu")[:, None]
    return match(k, like), Nufft(grid, k.shape[:-1], backend, _TOLERANCE)


def _gridding(spokes: _Spokes, grid: Grid) -> Any:
    from diffrecon._kernels.cpu.gridding import FINER, Gridding

    fine = tuple(2 * fast_length(math.ceil(FINER * size / 2)) for size in grid.shape)
    steps = spokes.steps.flip(1) * spokes.steps.new_tensor(signed_steps(grid))
    return Gridding(grid.shape, fine, steps, len(spokes.radial))


def _gridded(y: Tensor, spokes: _Spokes, grid: Grid, gridding: Any) -> Tensor:
    """Slice by slice and a few views at a time, so that the work stays in the cache."""
    # NumPy asks the system for huge pages. With torch's small ones, their first use takes a quarter of the time.
    images = torch.from_numpy(np.empty((*y.shape[:-2], *grid.shape), np.float32))
    samples, cells = torch.from_numpy(np.empty(spokes.weights.shape, np.complex64)), gridding.scratch()
    runs = [slice(None)] if spokes.between else split_views((y.shape[-2], spokes.length), CACHED)
    for sinogram, image in zip(y.reshape(-1, *y.shape[-2:]), images.view(-1, *grid.shape)):
        for views in runs:
            samples[views] = _samples(sinogram, spokes, views)
        gridding(samples, image, cells)
    return images
