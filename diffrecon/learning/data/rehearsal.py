"""Small simulated scans of patches, on which a denoiser trains inside its solver.

A network that has only seen white noise gives the likeliest image of a scan rather than the mean, which costs most at
low counts. All draws come from torch's global generator.
"""

import copy
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon._tensors import safe_divide, smoothed, square
from diffrecon.geometry import Grid, ParallelBeam
from diffrecon.learning.data.cutting import between, chance
from diffrecon.mri import random_mask
from diffrecon.operators import MRI, GaussianBlur, LinearOperator, projector
from diffrecon.preprocessing import logged_counts, noise_weights
from diffrecon.priors import level
from diffrecon.solvers import Diffusion, pose

_MRI = 0.15  # how often a scan is MRI; a network that meets none learns to draw false patterns there
_CT, _BLURRED = 0.4, 0.6  # how often another is CT, and how often an emission scan has a blur
_CT_VIEWS = (0.2, 0.4, 1.4)  # for each pixel across: very few, few, and all that are needed
_CT_NOISE = (0.004, 0.12)  # of the mean datum
_WITH_PHOTONS = 0.7  # how often CT has their noise, which grows with the line integral, and not even noise
_DEPTHS = (2.0, 8.0)  # the largest line integral: from a head to a wide pelvis
_STARVED = 3.0  # the fewest photons that a ray may expect
_COUNTS = (8.0, 1000.0)  # for each pixel of the object: from a short frame to a long scan
_FWHM = (1.0, 2.6)  # pixels
_ACCELERATIONS = (1.5, 5.0)  # with one coil, which leaves as much to the prior as twice that does with several
_SIGNALS = (8.0, 100.0)  # an MR image's typical magnitude, over the noise
_PHASE_REACH, _CENTRE = 8.0, 6  # pixels over which its phase is smooth, and lines that are always sampled
_LEARNING_STEPS = 8  # the solver's last, which keep their graph; all 24 taught no more in twice the time
_TYPICAL_NORMAL = math.sqrt(math.pi / 2)  # the typical magnitude of a unit normal
_EXACT = 1e-8  # a relative squared error that counts as none


class Rehearsal(NamedTuple):
    truth: Tensor
    y: Tensor
    A: LinearOperator
    noise: float | str
    background: Tensor | None = None
    weights: Tensor | None = None


@functools.lru_cache(8)
def _scanner(views: int, shape: tuple[int, int], device: torch.device) -> LinearOperator:
    bins = round(1.42 * max(shape)) | 1  # across the diagonal
    with torch.inference_mode(False):  # validation may build it, and training use it
        return projector(ParallelBeam(views, bins), Grid(shape)).to(device)


def _each_between(bounds: tuple[float, float], x: Tensor) -> Tensor:
    return x.new_tensor([between(*bounds) for _ in x])[:, None, None]


def _ct(x: Tensor) -> Rehearsal:
    """In units in which the noise is one."""
    views = round(_CT_VIEWS[int(torch.randint(len(_CT_VIEWS), ()))] * x.shape[-1])
    A = _scanner(views, x.shape[1:], x.device)
    if chance(_WITH_PHOTONS):
        return _with_photons(x.abs(), A)
    x = safe_divide(x, _each_between(_CT_NOISE, x) * A(x).abs().mean((1, 2), keepdim=True))
    clean = A(x)
    return Rehearsal(x, clean + torch.randn_like(clean), A, 1.0)


def _with_photons(x: Tensor, A: LinearOperator) -> Rehearsal:
    """In units in which the noise is one where the weight is."""
    depth = _each_between(_DEPTHS, x)
    x = x * safe_divide(depth, A(x).amax((1, 2), keepdim=True))
    clean = A(x)
    usual = clean.mean((1, 2), keepdim=True)
    photons = safe_divide(usual.exp(), (_each_between(_CT_NOISE, x) * usual) ** 2).maximum(_STARVED * depth.exp())
    counts = torch.poisson(photons * torch.exp(-clean))
    y = logged_counts(counts, photons)
    weights = noise_weights(y, counts)
    spread = level(weights.sqrt() * (y - clean) * (clean > usual), 2, "typical") / _TYPICAL_NORMAL
    return Rehearsal(x / spread, y / spread, A, 1.0, weights=weights)


def _emission(x: Tensor) -> Rehearsal:
    A = _scanner(x.shape[-1], x.shape[1:], x.device)
    if chance(_BLURRED):
        A = A @ GaussianBlur(Grid(x.shape[1:]), between(*_FWHM)).to(x.device)
    pixels = safe_divide(x.sum((1, 2), keepdim=True) ** 2, x.square().sum((1, 2), keepdim=True))
    x = x * safe_divide(_each_between(_COUNTS, x) * pixels, A(x).sum((1, 2), keepdim=True))
    trues = A(x).clamp_min(0)
    background = float(torch.rand(())) ** 2 * trues.mean((1, 2), keepdim=True).expand_as(trues)
    return Rehearsal(x, torch.poisson(trues + background), A, "poisson", background)


def _mri(x: Tensor) -> Rehearsal:
    """In units in which the noise is one. Half of the scans sample lines, and half single points."""
    shape, acceleration = x.shape[1:], between(*_ACCELERATIONS)
    centre = min(_CENTRE, int(shape[0] / acceleration))
    mask = random_mask(shape, acceleration, centre) if chance(0.5) else random_mask((*shape, 1), acceleration, centre)
    mask = mask.expand(shape) if mask.ndim == 2 else mask[..., 0]
    phase = smoothed(torch.complex(*torch.randn(2, *x.shape).to(x)), 2, _PHASE_REACH).sgn()
    x = phase * x.abs() * safe_divide(_each_between(_SIGNALS, x), level(x, 2, "typical"))
    A = MRI(Grid(shape), mask).to(x.device)
    clean = A(x)
    return Rehearsal(x, clean + math.sqrt(2) * mask.to(x.device) * torch.randn_like(clean), A, 1.0)


def random_scan(images: Tensor, activities: Tensor) -> Rehearsal:
    """CT or MRI of the images, or an emission scan of the activities."""
    if chance(_MRI):
        return _mri(images[: math.ceil(len(images) / 2)])  # the network takes each complex image as two
    return _ct(images) if chance(_CT) else _emission(activities.abs())


def log_error(solver: Diffusion, scan: Rehearsal) -> Tensor:
    """The mean logarithm of the relative squared error, in which easy and hard scans weigh alike."""
    told = copy.copy(solver)
    told.noise = scan.noise
    problem, learns = pose(scan.y, scan.A, scan.background, weights=scan.weights), torch.is_grad_enabled()
    with torch.no_grad():
        state = told.start(told.initial(problem), problem)
    for iteration in range(told.iterations):
        problem.iteration = iteration
        if iteration == told.iterations - _LEARNING_STEPS:
            torch.clear_autocast_cache()  # its copies of the weights have no graph
        with torch.set_grad_enabled(learns and iteration >= told.iterations - _LEARNING_STEPS):
            state = told.step(state, problem)
    relative = safe_divide(square(state[0] - scan.truth).sum((1, 2)), square(scan.truth).sum((1, 2)))
    return (relative + _EXACT).log().mean()
