"""Beam hardening, found from the scan alone.

A tube's softer photons are absorbed first, so long paths measure too little and a uniform object seems less dense in
its middle. The curve that undoes this is the one that makes the commonest material most uniform. FBP is linear, so
that is a least-squares fit among a few images, as in Kachelrieß, Sourbelle and Kalender, Med. Phys. 33, 1269 (2006),
whose water phantom the object itself replaces here.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import Grid, central_beam, is_truncated, panel_offsets, traits_of
from diffrecon.operators import projector
from diffrecon.solvers import FBP, has_formula

# The curve is a sum of p² / (p + knee), each convex and in the end straight, as the true one is.
_KNEES = (1.0, 20.0)  # of the largest line integral
_ACROSS, _SLICES = 192, 3  # pixels across the images that are fitted, and how many of a stack's slices
_CLEAR = 2  # pixels that a fitted one keeps from any edge
_POOLED = 7  # pixels across the means that are fitted
_WINDOWS = (0.25, 0.2, 0.15, 0.1, 0.07, 0.05, 0.04)  # of the material's value; it narrows as the cupping goes
_HOLLOW = 0.2  # of a wall's value, to which hardening may fill the air inside it
_LEAST = 0.01  # of the pixels, which the material must fill


@dataclass(frozen=True)
class HardeningCurve:
    knees: tuple[float, ...]
    strengths: tuple[float, ...]
    longest: float  # the largest line integral that it was fitted to

    def __call__(self, lines: Tensor) -> Tensor:
        return sum((strength * _bend(lines, knee) for knee, strength in zip(self.knees, self.strengths)), lines)

    @property
    def gain(self) -> float:
        """The share by which the largest line integral grows."""
        return sum(
            strength * self.longest / (self.longest + knee) for knee, strength in zip(self.knees, self.strengths)
        )


def _bend(lines: Tensor, knee: float) -> Tensor:
    path = lines.clamp_min(0)
    return path * path / (path + knee)


def correct_beam_hardening(lines: Array, geometry: Any) -> Tensor:
    """Line integrals as if the beam's spectrum had not changed on its way, which removes cupping.

    It fits the convex curve that makes the object's commonest material most uniform. The curve has the slope one at
    zero, so the image then has about the attenuation that the unhardened beam meets. Gradients reach the data, and
    take the curve as fixed.

    Args:
        lines: ``(..., *geometry.shape)``, of an object that is not wider than the scan. A batch shares one curve.
        geometry: A parallel, fan or cone beam.

    Example:
        >>> beam = dr.ParallelBeam(90, 64)
        >>> paths = dr.phantoms.Phantom([dr.phantoms.Ellipse((0, 0), 25)], unit=1).project(beam) / 25
        >>> lines = -((-paths * 1.5).exp() / 2 + (-paths * 0.5).exp() / 2).log()  # with two energies
        >>> lines.max().round(decimals=1), dr.preprocessing.correct_beam_hardening(lines, beam).max().round()
        (tensor(1.6000), tensor(2.))
    """
    lines = as_tensor("lines", lines)
    return hardening_curve(lines, geometry)(lines)


@torch.no_grad()
def hardening_curve(lines: Tensor, geometry: Any) -> HardeningCurve:
    if central_beam(geometry) is None:
        raise ValueError(f"beam hardening needs a parallel, fan or cone beam, got a {type(geometry).__name__}")
    _checks.trailing_shape("lines", lines, geometry.shape)
    _checks.finite("lines", lines)
    samples = lines.reshape(-1, *geometry.shape)
    samples = samples[samples.flatten(1).mean(1).topk(min(_SLICES, len(samples))).indices]
    if is_truncated(samples, geometry):
        raise ValueError("the object is wider than the scan, which bends the image as beam hardening does")
    longest = float(samples.flatten(2).amax(2).median())
    if not longest > 0:
        raise ValueError("beam hardening is found from an object, and the line integrals show none")
    knees, image = tuple(knee * longest for knee in _KNEES), _imager(samples, geometry)
    images = torch.stack([image(samples), *(image(_bend(samples, knee)) for knee in knees)]).cpu().double()
    return HardeningCurve(knees, tuple(_strengths(images).tolist()), longest)


def _imager(samples: Tensor, geometry: Any) -> Any:
    """Gives smooth, small slices from data like these."""
    plane = central_beam(geometry).default_grid()  # type: ignore[union-attr]
    size = min(_ACROSS, plane.shape[-1])
    grid = Grid((size, size), plane.extent[-1] / size)
    if traits_of(geometry).panel:
        grid = Grid((1, size, size), grid.spacing[0], (0, 0, _telling_height(samples, geometry)))
    A, solver = projector(geometry, grid), FBP("hann", size / plane.shape[-1], extend=False)
    if not has_formula(A, samples):
        raise ValueError("beam hardening is found with FBP, which has no formula for this scan")
    y, x = grid.coordinates()[-2:]
    seen = torch.hypot(y[:, None], x) < x.max()

    def image(lines: Tensor) -> Tensor:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the reconstruction itself tells of missing lines
            return solver(lines, A).reshape(-1, size, size) * seen.to(lines.device)

    return image


def _telling_height(samples: Tensor, cone: Any) -> float:
    """The z nearest to the source's plane at which there is much of the object. In a helix, the fullest view's."""
    if cone.pitch:
        middle = slice(len(cone.angles) // 4, len(cone.angles) * 3 // 4)
        angle = cone.angles[middle][int(samples[:, middle].mean((0, 2, 3)).argmax())]
        return cone.height + cone.pitch * float(angle) / (2 * torch.pi)
    mass, rows = samples.mean((0, 1, 3)).cpu(), cone.bins[0]
    rises = (torch.arange(rows, device="cpu") - (rows - 1) / 2) * cone.spacing[0] - panel_offsets(cone)[0]
    rises = rises[mass >= 0.75 * mass.max()]
    return cone.height + float(rises[rises.abs().argmin()]) * cone.source_to_origin / cone.source_to_detector


def _strengths(images: Tensor) -> Tensor:
    """Of each further image, so that with the first they make the material uniform."""
    from scipy.optimize import nnls

    strengths = images.new_zeros(len(images) - 1)
    for window in _WINDOWS:
        x = images[0] + torch.einsum("k,k...->...", strengths, images[1:])
        level = commonest(x.where(_is_flat(x), 0)) or commonest(x)
        material = _inside((x - level).abs() < max(window, _noise(x, level)) * level)
        if material.sum() < _LEAST * x.numel():
            break
        values = _pooled(images * material)[:, material] / _pooled(material.double())[material]
        values -= values.mean(1, keepdim=True)
        if _inside(material).sum() < _LEAST * x.numel():  # a thin wall has no middle, but its hollow must be empty
            values = torch.cat([values, images[:, _inside(x.abs() < _HOLLOW * level)]], 1)
        strengths = torch.from_numpy(nnls(values[1:].T.numpy(), -values[0].numpy())[0])
    else:
        return strengths
    if window == _WINDOWS[0]:
        raise ValueError("beam hardening is found from a uniform material, and the image shows too little of one")
    return strengths


def _is_flat(x: Tensor) -> Tensor:
    highest, lowest = max_pool2d(x, 2 * _CLEAR + 1, 1, _CLEAR), -max_pool2d(-x, 2 * _CLEAR + 1, 1, _CLEAR)
    return (highest - lowest < _WINDOWS[0] * x) & (x > _HOLLOW * commonest(x))


def _pooled(images: Tensor) -> Tensor:
    """The curve amplifies noise, so a fit to single pixels would keep it too weak."""
    return avg_pool2d(images, _POOLED, 1, _POOLED // 2)


def _noise(x: Tensor, level: float) -> float:
    """Three deviations within the material, as a share of its value."""
    steps = (x[..., 4:] - x[..., :-4])[x[..., 4:] > level / 2]
    return 3 * float(steps.abs().median()) / level


def _inside(mask: Tensor) -> Tensor:
    return max_pool2d((~mask).float(), 2 * _CLEAR + 1, 1, _CLEAR) == 0


def commonest(x: Tensor) -> float:
    """The value of the material that fills most of the object. Neither air nor a little metal moves it."""
    values = x.detach().flatten()
    values = values[:: max(len(values) >> 18, 1)].clamp_min(0).sort().values
    level = values.mean()
    for _ in range(8):  # each may double it, from the mean over an image that is mostly air
        mass = values.clamp_max(2 * level).cumsum(0)
        level = values[torch.searchsorted(mass, mass[-1] / 2)]
    return float(level)
