"""Whole iterations and training steps, in units of one projector pair of the same problem."""

from collections.abc import Callable, Iterator
from typing import Any

import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, Row, duration, in_turns

_ITERATIONS = 3


def cone_problem() -> tuple[dr.LinearOperator, torch.Tensor]:
    A = dr.projector(dr.ConeBeam(120, (128, 128), 1.0, 512, 1024), dr.Grid((128,) * 3, 0.5)).to(DEVICE)
    return A, (0.2 + dr.phantoms.random_ellipsoids(seed=0).rasterize(A.grid, 1)).to(DEVICE)


def learned_prior() -> dr.priors.Prior:
    return dr.priors.Gibbs("log-cosh", dr.Learned(0.05), dr.Learned(0.2))


def solving(solver: dr.Solver, A: dr.LinearOperator, truth: torch.Tensor) -> Callable[[], Any]:
    """A call of the solver, and its backward pass if it has something to learn."""
    y, solver = torch.poisson(A(truth)), solver.to(DEVICE)

    def work() -> None:
        if (x := solver(y, A)).requires_grad:
            (x - truth).square().mean().backward()

    return work


def in_pairs(case: str, work: Callable[[], Any], A: dr.LinearOperator, x: torch.Tensor, count: int = 1) -> Row:
    time, pair = in_turns(work, lambda: A.H(A(x)), rounds=5 if x.numel() > 1e6 else 15)
    return Row(case, duration(time / count), f"a projector pair: {duration(pair)}", f"costs {time / count / pair:.2f}")


def whole_solvers() -> Iterator[Row]:
    cone = cone_problem()
    A = dr.projector(dr.PETScanner(256, 200.0), dr.Grid((128, 128), 2.0)).to(DEVICE)
    ring = A, torch.stack([dr.phantoms.random_ellipses(seed=k).rasterize(A.grid) for k in range(8)]).to(DEVICE)
    cases = {
        "MAPEM with log-cosh; cone beam, 128³, 120 views": (
            dr.MAPEM(dr.priors.Gibbs("log-cosh", 0.05, 0.2), _ITERATIONS),
            cone,
        ),
        "OSEM, 12 subsets, the same": (dr.OSEM(_ITERATIONS, 12), cone),
        "BSREM with the relative difference prior, 12 subsets": (
            dr.BSREM(dr.priors.RelativeDifference(0.1), _ITERATIONS, 12),
            cone,
        ),
        "Training MAPOSL's weight and scale, the same": (dr.MAPOSL(learned_prior(), _ITERATIONS), cone),
        "Training MAPEM's, the same": (dr.MAPEM(learned_prior(), _ITERATIONS), cone),
        "Training MAPEM's on one PET ring of 256, 128², batch 8": (dr.MAPEM(learned_prior(), 10), ring),
    }
    for case, (solver, (A, truth)) in cases.items():
        yield in_pairs(case, solving(solver, A, truth), A, truth, solver.iterations)


def spect_gradients() -> Iterator[Row]:
    grid = dr.Grid((64,) * 3, 6.6)
    x = dr.phantoms.nema(1).rasterize(grid, 1).to(DEVICE)
    mu = 0.015 * x

    def operator(slope: Any, attenuation: torch.Tensor) -> dr.LinearOperator:
        camera = dr.SPECTCamera(64, 64, 6.6, 250, dr.Collimator(slope, 1.466))
        return dr.projector(camera, grid, attenuation=attenuation).to(DEVICE)

    learning = {
        "attenuation map": operator(0.0163, mu.clone().requires_grad_()),
        "collimator": operator(dr.Learned(0.0163), mu),
    }
    for name, A in learning.items():
        case = f"SPECT at 64³: a projection and its gradient in the {name}"
        yield in_pairs(case, lambda A=A: A(x).square().sum().backward(), operator(0.0163, mu), x)


BENCHMARKS = [whole_solvers, spect_gradients]
