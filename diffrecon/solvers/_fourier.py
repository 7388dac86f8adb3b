"""Direct Fourier reconstruction."""

import math
from typing import Any, NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from diffrecon._tensors import match
from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.geometry._angles import between_angles
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._grid import signed_steps
from diffrecon.geometry._kept import kept
from diffrecon.geometry._rebin import to_half_turn
from diffrecon.geometry._redundancy import joins_halves
from diffrecon.operators import LinearOperator
from diffrecon.operators._outside import task
from diffrecon.solvers._analytic import AnalyticSolver
from diffrecon.solvers._problem import Problem

_PADDING = 4  # of each view, so that linear interpolation along its spectrum is accurate


class DirectFourier(AnalyticSolver):
    """Each view's spectrum is a line through the image's: interpolate those lines onto a grid, and transform back.

    Stark, Woods, Paul and Hingorani, IEEE Trans. Acoust. Speech Signal Process. 29, 237 (1981). Fan beams and half
    acquisitions are rebinned first, and PET and SPECT are treated as in ``FBP``. It needs views all round, and more of
    them than FBP. MRI data lie on the grid already, so they get the inverse FFT, with the coils combined by least
    squares.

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
        table = kept(geometry, ("gridding", grid), y, lambda: _gridding(geometry, grid, y))
        spectra = torch.fft.rfft(y * table.unblur, table.length) * table.centring
        spokes = torch.cat([spectra, spectra.conj()], -2).flatten(-2)  # a real view's opposite is its conjugate
        first, second = (_along(spokes, inner, table.outward) for inner in table.inner)
        plane = (first + (second - first) * table.turn) * table.shift
        return torch.fft.irfft2(plane, table.sizes)[..., : grid.shape[0], : grid.shape[1]]

    def _as_task(self) -> tuple[str, list[Tensor], tuple[Any, ...]]:
        return "_direct_fourier", [], (self._extend,)


@task
def _direct_fourier(A: LinearOperator, y: Tensor, extend: bool) -> Tensor:
    return DirectFourier(extend=extend).solve(Problem(y, A))


def _along(spokes: Tensor, inner: Tensor, outward: Tensor) -> Tensor:
    near = spokes[..., inner]
    return near + (spokes[..., inner + 1] - near) * outward


class _Gridding(NamedTuple):
    """From the views to half the spectrum of an image of these ``sizes``, which begins with the grid's first pixel.

    Attributes:
        length: Of a padded view.
        unblur: Interpolating a spectrum linearly multiplies its view by sinc², so this divides by that beforehand.
        centring: The phases that put each view's origin on the axis.
        inner: For each frequency, the sample just inside it on the spoke before it, and on the spoke after it.
        outward, turn: The way from that sample to the next, and from the first spoke to the second.
        shift: The phases that put the image's origin on the first pixel. They are zero beyond the spokes.
    """

    sizes: list[int]
    length: int
    unblur: Tensor
    centring: Tensor
    inner: list[Tensor]
    outward: Tensor
    turn: Tensor
    shift: Tensor


def _gridding(beam: ParallelBeam, grid: Grid, like: Tensor) -> _Gridding:
    t, angles = beam.positions().detach(), beam.angles.detach()
    reach = float(t.abs().max())  # the padded image holds all that the detector saw
    sizes = [2 * next_fast_len(max(n, math.ceil(reach / d)), real=True) for n, d in zip(grid.shape, grid.spacing)]
    length = 2 * next_fast_len(_PADDING * math.ceil(reach / beam.spacing + 1), real=True)
    period, rings = length * beam.spacing, length // 2 + 1
    unblur = beam.spacing / torch.sinc(t / period) ** 2
    centring = torch.exp(-2j * math.pi * torch.arange(rings, dtype=t.dtype, device="cpu") / period * t[0])

    down, across = signed_steps(grid)
    ky = torch.fft.fftfreq(sizes[0], dtype=t.dtype, device="cpu")[:, None] / down
    kx = torch.fft.rfftfreq(sizes[1], dtype=t.dtype, device="cpu") / across
    before, after, turn = between_angles(torch.cat([angles, angles + math.pi]), torch.atan2(ky, kx))
    radius = torch.hypot(ky, kx) * period
    ring = radius.floor().clamp_max(rings - 2)
    inner = [(view * rings + ring.long()).to(like.device) for view in (before, after)]

    rows, columns = grid.coordinates()
    shift = torch.exp(2j * math.pi * (ky * rows[0] + kx * columns[0])) * (radius < rings - 1) / math.prod(grid.spacing)
    weights = (match(table, like) for table in (radius - ring, turn, shift))
    return _Gridding(sizes, length, match(unblur, like), match(centring, like), inner, *weights)
