"""A piece of work for each kernel, in a small size to check it and in a real size to time it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

import diffrecon as dr

Work = Callable[[], Sequence[Tensor]]


@dataclass(frozen=True)
class Trial:
    """How to run a case. ``size`` is the image's side."""

    size: int
    batch: int
    backend: str
    device: torch.device
    dtype: torch.dtype = torch.float32

    def random(self, *shape: int, low: float = 0.1) -> Tensor:
        values = torch.rand(self.batch, *shape, generator=torch.Generator().manual_seed(0), device="cpu")
        return (low + values).to(self.device, self.dtype)

    def projector(self, geometry: Any, ndim: int, **physics: Any) -> dr.LinearOperator:
        """On a grid 256 mm wide."""
        grid = dr.Grid((self.size,) * ndim, 256 / self.size)
        return dr.projector(geometry, grid, backend=self.backend, **physics).to(self.device)


def parallel_operator(trial: Trial) -> dr.LinearOperator:
    return trial.projector(dr.ParallelBeam(trial.size, trial.size * 3 // 2, 256 / trial.size), 2)


def curved_operator(trial: Trial, offset: Any = 0.4) -> dr.LinearOperator:
    fan = dr.FanBeam(trial.size, trial.size * 3 // 2, 520 / trial.size, 600, 1200, offset, detector="curved")
    return trial.projector(fan, 2)


def cone_operator(trial: Trial, offset: Any = 0.4) -> dr.LinearOperator:
    return trial.projector(dr.ConeBeam(trial.size, trial.size * 3 // 2, 520 / trial.size, 600, 1200, offset), 3)


def helix_operator(trial: Trial) -> dr.LinearOperator:
    views, rows, spacing = max(trial.size, 20), max(trial.size // 2, 4), 520 / trial.size
    angles = torch.arange(3 * views, dtype=torch.float64, device="cpu") * (2 * torch.pi / views)
    cone = dr.ConeBeam(angles, (rows, trial.size * 3 // 2), spacing, 600, 1200, 0.4, pitch=rows * spacing / 4)
    return trial.projector(cone, 3)


def spokes_operator(trial: Trial) -> dr.LinearOperator:
    grid = dr.Grid((trial.size,) * 2)
    maps, k = dr.mri.simulate_coil_maps(grid, 4), dr.mri.radial_trajectory(grid, trial.size)
    backend = "torch" if trial.backend == "torch" else "auto"
    return dr.MRI(grid, coil_maps=maps, trajectory=k, backend=backend).to(trial.device)


def _scanner(trial: Trial, timed: bool) -> dr.PETScanner:
    rings, tof = trial.size // 2, dr.TOF(13, 25.0, 60.0) if timed else None
    return dr.PETScanner(2 * trial.size, 200.0, rings, 256 / rings, span=3, max_ring_difference=rings // 2, tof=tof)


def sinogram_operator(trial: Trial, timed: bool = False) -> dr.LinearOperator:
    return trial.projector(_scanner(trial, timed), 3)


def events_operator(trial: Trial, timed: bool = False) -> dr.LinearOperator:
    scanner, grid = _scanner(trial, timed), dr.Grid((trial.size,) * 3, 256 / trial.size)
    return trial.projector(dr.simulation.monte_carlo(torch.ones(grid.shape), scanner, trial.size**3, grid, seed=0), 3)


def spect_operator(trial: Trial, learns: bool = False) -> dr.LinearOperator:
    setting: Any = dr.Learned if learns else float
    mu = 0.01 * trial.random(*(trial.size,) * 3)[0]
    scatter = dr.Scatter(*map(setting, (0.03, 0.02, 0.02, 0.002, 1.05, 0.002))) if learns else None
    camera = dr.SPECTCamera(trial.size, trial.size, 256 / trial.size, 200, dr.Collimator(setting(0.016), 1.5), scatter)
    return trial.projector(camera, 3, attenuation=torch.nn.Parameter(mu) if learns else mu)


def _pair(build: Callable[..., dr.LinearOperator], trial: Trial, **options: Any) -> Work:
    A = build(trial, **options)
    x, y = trial.random(*A.domain_shape, low=-0.5), trial.random(*A.range_shape, low=-0.5)
    return lambda: (A(x), A.H(y))


def _own_gradients(build: Callable[..., dr.LinearOperator], trial: Trial, **options: Any) -> Work:
    A = build(trial, **options)
    x = trial.random(*A.domain_shape)
    ramp = torch.arange(A.range_shape[-1], device=trial.device)  # without it, a shift's gradient would cancel out
    return lambda: torch.autograd.grad((ramp * A(x).square()).sum(), list(A.parameters()))


def _solved(solver: Callable[[], dr.Solver], build: Callable[..., dr.LinearOperator], trial: Trial) -> Work:
    A, method = build(trial), solver().to(trial.device)
    x = trial.random(*A.domain_shape)
    y = (256 * trial.random(*A.range_shape)).requires_grad_()

    def work() -> Sequence[Tensor]:
        image = method(y, A, guide=x)
        return image, *torch.autograd.grad((image * x).sum(), [y, *method.parameters()])

    return work


def _penalized(kind: Any, *settings: Any) -> Callable[[Trial], Work]:
    return partial(_solved, lambda: dr.MAPEM(kind(*settings), 2), parallel_operator)


_WEIGHT, _SCALE = dr.Learned(2.0), dr.Learned(0.1)

#: Each name's real size, and what prepares its work. A projector's work is a pair; the others include a backward pass.
CASES: dict[str, tuple[int, Callable[[Trial], Work]]] = {
    "parallel beam": (512, partial(_pair, parallel_operator)),
    "curved fan beam": (512, partial(_pair, curved_operator)),
    "cone beam": (128, partial(_pair, cone_operator)),
    "PET sinogram": (64, partial(_pair, sinogram_operator)),
    "PET sinogram, time of flight": (64, partial(_pair, sinogram_operator, timed=True)),
    "list mode": (128, partial(_pair, events_operator)),
    "list mode, time of flight": (128, partial(_pair, events_operator, timed=True)),
    "SPECT": (64, partial(_pair, spect_operator)),
    "NUFFT": (256, partial(_pair, spokes_operator)),
    "SPECT's gradients": (64, partial(_own_gradients, spect_operator, learns=True)),
    "a fan beam's gradients": (256, partial(_own_gradients, curved_operator, offset=dr.Learned(0.4))),
    "a cone beam's gradients": (64, partial(_own_gradients, cone_operator, offset=dr.Learned(0.4))),
    "FBP": (512, partial(_solved, dr.FBP, parallel_operator)),
    "FBP, curved fan": (512, partial(_solved, dr.FBP, curved_operator)),
    "FDK": (64, partial(_solved, dr.FBP, cone_operator)),
    "FBP, helix": (48, partial(_solved, dr.FBP, helix_operator)),
    "MLEM": (512, partial(_solved, partial(dr.MLEM, 2), parallel_operator)),
    "MAPEM, Gibbs": (512, _penalized(dr.priors.Gibbs, "log-cosh", _WEIGHT, _SCALE)),
    "MAPEM, relative difference": (512, _penalized(dr.priors.RelativeDifference, _WEIGHT)),
    "MAPEM, total variation": (512, _penalized(dr.priors.TotalVariation, _WEIGHT, _SCALE)),
    "MAPEM, Bowsher": (512, _penalized(dr.priors.Bowsher, _WEIGHT)),
}
