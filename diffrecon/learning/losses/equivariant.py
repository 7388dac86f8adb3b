"""Learning what the scanner misses, from objects that could have lain in it another way."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._sampling import sampled
from diffrecon._tensors import exact, safe_divide, scrambled, square
from diffrecon.learning.losses.base import SelfSupervised, check_linear, solved
from diffrecon.learning.losses.metric import energy
from diffrecon.learning.losses.noise import GivenNoise, Noise, check_noise, noise_of
from diffrecon.learning.losses.sure import SURE, risk
from diffrecon.priors import images_of
from diffrecon.solvers import Problem, Solver, multiplies


class Equivariant(SelfSupervised):
    """Robust equivariant imaging: the solver must fit the data, and find its own image again after that was turned.

    Chen, Tachella and Davies, ICCV 2021 and CVPR 2022. The fit is measured by ``SURE``, and the turned image is scanned
    with new noise. So it learns what few views or a mask leave out, as long as turned objects are as likely as the
    originals. It runs the solver three times.

    Args:
        noise: As for ``SURE``.
        weight: That of the turned image's relative error, beside the data's.
        transform: A function of images ``(..., *A.domain_shape)`` in place of a random turn and mirroring in the plane
            of y and x. Any guides come in the same call, along the first axis.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(8, 23), dr.Grid((16, 16)))
        >>> dr.learning.Equivariant(noise=0.1)(dr.learning.FBPUNet(), A(torch.ones(2, 16, 16)), A).shape
        torch.Size([2])
    """

    def __init__(
        self, noise: GivenNoise = None, weight: float = 1.0, transform: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        if transform is not None and not callable(transform):
            raise TypeError(f"transform must be a function of images, got {transform!r}")
        self.noise, self.weight, self.transform = check_noise(noise), _checks.positive("weight", weight), transform

    def measure(self, solver: Solver, problem: Problem, random: torch.Generator | None) -> Tensor:
        check_linear(self, solver, problem)
        x, noise = solved(solver, problem), noise_of(problem, self.noise)
        fit = risk(solver, problem, x, noise, SURE().step, random)

        images = torch.stack(torch.broadcast_tensors(x, *images_of(problem.guide))).detach()  # or blur would pay
        truth, *guides = _turned(images, problem, random) if self.transform is None else self.transform(images)
        truth = truth.clamp_min(0) if noise.poisson else truth
        y = noise.added_to(problem.expected(truth), random)
        y = y.clamp_min(0) if multiplies(solver) else y
        again = Problem(y, problem.A, problem.background, tuple(g.real for g in guides) or None, problem.weights)
        error = problem.image_sum(square(solved(solver, again) - truth))
        return fit + self.weight * _trust(problem, noise) * safe_divide(error, problem.image_sum(square(truth)))


def _trust(problem: Problem, noise: Noise) -> Tensor:
    """One for a scan with more signal than noise, and zero for one of air, whose image is no object to learn from."""
    whole = energy(problem.y, problem)
    signs = (scrambled(problem.A.range_shape, problem.y) - 0.5).sign()
    signal = safe_divide(whole - energy(noise.deviation * signs, problem), whole)
    return (4 * signal.detach() - 1).clamp(0, 1)


def _turned(images: Tensor, problem: Problem, random: torch.Generator | None) -> Tensor:
    """By any angle, since a quarter turn maps many scanners' views onto themselves. Half are mirrored."""
    if problem.ndim < 2:
        raise ValueError("images with one axis cannot be turned; give the loss Equivariant a transform")
    turn, coin = torch.rand(2, generator=random, device=images.device).to(images.real)
    cos, sin, mirror = (2 * math.pi * turn).cos(), (2 * math.pi * turn).sin(), 2 * (coin < 0.5) - 1
    grid = getattr(problem.A, "grid", None)
    height, width = images.shape[-2:] if grid is None else grid.extent[-2:]
    y, x = ((2 * torch.arange(size, device=images.device) + 1).to(cos) / size - 1 for size in images.shape[-2:])
    across = mirror * cos * x - sin * (height / width) * y[:, None]
    down = mirror * sin * (width / height) * x + cos * y[:, None]

    parts = torch.stack([images.real, images.imag]) if images.is_complex() else images
    with exact(parts):
        moved = sampled(parts.reshape(-1, *images.shape[-2:]), torch.stack([across, down], -1), "bicubic")
    moved = moved.view(parts.shape)
    return torch.complex(*moved) if images.is_complex() else moved
