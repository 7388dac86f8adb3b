"""Solvers, losses and corrections as small pieces of work, each with its backward pass.

A case takes a ``Trial`` and gives a function that does the work. Networks start from the same weights on any device.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon.cli._kernel_cases import (
    Trial,
    Work,
    cone_operator,
    curved_operator,
    helix_operator,
    parallel_operator,
    sinogram_operator,
    spokes_operator,
)

Build = Callable[[Trial], dr.LinearOperator]
WEIGHT = dr.Learned(0.5)


def _seeded(make: Callable[[], Any], trial: Trial) -> Any:
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        made = make()
        for parameter in made.parameters():  # a last layer that starts at zero would hide those before it
            parameter.data += 0.01 * torch.randn_like(parameter)
    return made.to(trial.device)


def _with_gradients(result: Tensor, inputs: Sequence[Tensor]) -> list[Tensor]:
    """The inputs' gradients count as one, so that a tiny one is not judged by its own rounding."""
    gradients = torch.autograd.grad(result.abs().square().sum(), inputs, materialize_grads=True)
    return [result.detach(), torch.cat([gradient.abs().flatten() for gradient in gradients])]


def _data(A: dr.LinearOperator, trial: Trial) -> Tensor:
    with torch.no_grad():
        return (A(trial.random(*A.domain_shape)) * (1 + 0.05 * trial.random(*A.range_shape))).requires_grad_()


def _solved(make: Callable[[], Any], build: Build, trial: Trial, weighted: bool = False) -> Work:
    A, solver = build(trial), _seeded(make, trial)
    y, weights = _data(A, trial), {"weights": trial.random(*A.range_shape)} if weighted else {}
    return lambda: _with_gradients(solver(y, A, **weights), [y, *solver.parameters()])


def _transmitted(trial: Trial) -> Work:
    A, solver = curved_operator(trial), dr.MBIR(1e4, 2, 2, dr.priors.Gibbs("huber", WEIGHT, 0.01)).to(trial.device)
    y = (1e4 * torch.exp(-0.01 * _data(A, trial).detach())).requires_grad_()
    return lambda: _with_gradients(solver(y, A), [y, *solver.parameters()])


def _lines_of_kspace(trial: Trial) -> dr.LinearOperator:
    grid = dr.Grid((trial.size,) * 2)
    return dr.MRI(grid, dr.mri.regular_mask(grid.shape, 2, 4), dr.mri.simulate_coil_maps(grid, 4)).to(trial.device)


def _tilted(trial: Trial) -> dr.LinearOperator:
    return trial.projector(dr.ConeBeam(trial.size, trial.size * 3 // 2, 520 / trial.size, 600, 1200, tilt=0.05), 3)


def _pinhole(trial: Trial) -> Work:
    mu = torch.nn.Parameter(0.01 * trial.random(*(trial.size,) * 3)[0])
    A = trial.projector(dr.PinholeCamera(3, trial.size, 400 / trial.size, 300, 300, 8.0), 3, attenuation=mu)
    x = trial.random(*A.domain_shape)
    return lambda: _with_gradients(A(x), list(A.parameters()))


def _scatter(trial: Trial) -> Work:
    grid, scanner = dr.Grid((3, 6, 6), 30.0), dr.PETScanner(32, 300, rings=3, ring_spacing=30)
    x, mu = trial.random(*grid.shape)[0].requires_grad_(), (0.01 * trial.random(*grid.shape)[0]).requires_grad_()
    return lambda: _with_gradients(dr.emission.single_scatter(x, mu, scanner, grid), [x, mu])


def _phase(trial: Trial) -> Work:
    lines = trial.random(trial.size, trial.size).requires_grad_()
    return lambda: _with_gradients(dr.preprocessing.paganin(lines, 1e-3, 500, 100, 25), [lines])


def _reconstructed(modality: str, trial: Trial, **options: Any) -> Work:
    """The whole path, from a scan on the host. Only the default back end can be asked for."""
    beam = dr.ParallelBeam(96, 64)
    shapes = [dr.phantoms.Ellipse((1, 0), (26, 22)), dr.phantoms.Ellipse((8, 5), 2, density=15)]
    lines = dr.phantoms.Phantom(shapes, unit=1).project(beam)
    y = lines.round() if modality == "pet" else torch.log1p(0.02 * lines)
    scan = dr.Scan(y, beam, beam.default_grid(), modality)
    return lambda: [dr.reconstruct(scan, device=trial.device, progress=False, **options).data]


def _cascade(**options: Any) -> Any:
    return dr.learning.Cascade(dr.Landweber(1), 2, [4, 4], **options)


def _solver(make: Callable[[], Any], build: Build = parallel_operator, **options: Any) -> Callable[[Trial], Work]:
    return partial(_solved, make, build, **options)


#: A warm call of these neither uploads nor waits, so a CUDA graph can hold it.
WAITLESS: dict[str, Callable[[Trial], Work]] = {
    "OSEM, PET": _solver(lambda: dr.OSEM(1, 2, dr.Learned(0.9)), sinogram_operator),
    "CGLS, weights": _solver(lambda: dr.CGLS(3, WEIGHT), cone_operator, weighted=True),
    "FISTA, TGV": _solver(lambda: dr.FISTA(dr.priors.TGV(WEIGHT), 2), weighted=True),
    "FISTA, Haar, spokes": _solver(lambda: dr.FISTA(dr.priors.ShiftedHaar(dr.Learned(0.01), 2), 3), spokes_operator),
    "ADMM, total variation": _solver(lambda: dr.ADMM(dr.priors.TotalVariation(WEIGHT), 2, steps=2)),
    "PDHG, Poisson": _solver(lambda: dr.PDHG(dr.priors.TotalVariation(WEIGHT), 2, 2, "poisson")),
    "MBIR": _transmitted,
    "MoDL": _solver(lambda: dr.learning.MoDL(dr.learning.ConvNet(4, 2), 2, steps=3), _lines_of_kspace),
    "Cascade": _solver(_cascade),
    "Cascade, 3D": _solver(partial(_cascade, ndim=3), cone_operator),
    "FBP, tilted axis": _solver(dr.FBP, _tilted),
    "FBP, helix": _solver(dr.FBP, helix_operator),
    "DirectFourier": _solver(dr.DirectFourier),
    "Paganin's filter": _phase,
}

#: These look at their data, as the manual says.
LOOKING: dict[str, Callable[[Trial], Work]] = {
    "PDHG, low rank": _solver(lambda: dr.PDHG(dr.priors.LowRank(WEIGHT), 2)),
    "pinhole": _pinhole,
    "single scatter": _scatter,
    "reconstruct, PET": partial(_reconstructed, "pet"),
    "reconstruct, metal and hardening": partial(_reconstructed, "ct", metal=True, beam_hardening=True),
    "reconstruct, general": partial(_reconstructed, "ct", method="general"),
}


def _judged(make_loss: Callable[[], Any], trial: Trial) -> Work:
    A, solver, loss = parallel_operator(trial), _seeded(_cascade, trial), make_loss()
    y = _data(A, trial).detach().round()
    return lambda: _with_gradients(loss(solver, y, A), list(solver.parameters()))


#: Their random draws differ from device to device, so they have no reference. None of them waits.
LOSSES: dict[str, Callable[[Trial], Work]] = {
    "SURE": partial(_judged, lambda: dr.learning.SURE("gaussian")),
    "Recorrupted": partial(_judged, lambda: dr.learning.Recorrupted("poisson")),
    "Equivariant": partial(_judged, lambda: dr.learning.Equivariant(1.0)),
    "Noise2Inverse": partial(_judged, lambda: dr.learning.Noise2Inverse()),
}
