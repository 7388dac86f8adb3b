"""One small, awkward instance of every operator and solver, for the tests that all of them must pass."""

import torch

import diffrecon as dr

GRID = dr.Grid((11, 14), spacing=(1.3, 0.9))
ANGLES = torch.tensor([0.0, 0.3, torch.pi / 4, 1.2, torch.pi / 2, 2.0, 2.5, 2.9, 4.0, -0.7, 3.4, 5.0])


def _random(*shape):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(1), dtype=torch.float64)


def parallel(**options):
    return dr.projector(dr.ParallelBeam(ANGLES, 17, spacing=0.8, offset=0.37), GRID, **options)


def fan(detector="flat", **options):
    return dr.projector(dr.FanBeam(ANGLES, 19, 1.7, 30, 55, offset=-0.6, detector=detector), GRID, **options)


#: Operators with a choice of back end.
PROJECTORS = {
    "parallel": parallel,
    "fan": fan,
    "curved fan": lambda **options: fan("curved", **options),
}

OPERATORS = {
    **PROJECTORS,
    "dense": lambda: dr.MatrixOperator(_random(40, 20), (4, 5), (8, 5)),
    "sparse": lambda: dr.MatrixOperator((_random(40, 20) - 0.6).relu().to_sparse(), (4, 5), (8, 5)),
    "weighted": lambda: (0.5 + _random(12, 17)) * parallel(),
    "sum": lambda: parallel() + 2 * dr.projector(dr.ParallelBeam(12, 17), GRID),
    "composition": lambda: parallel() @ dr.MatrixOperator(torch.eye(154) + _random(154, 154) / 154, *[GRID.shape] * 2),
}


def gibbs():
    return dr.priors.Gibbs("log-cosh", dr.Learned(0.02, per_iteration=True), dr.Learned(0.5))


#: Each takes the options of the loop, and learns whatever it can.
ITERATIVE = {
    "MLEM": lambda **options: dr.MLEM(3, **options),
    "OSEM": lambda **options: dr.OSEM(2, 3, **options),
    "EMS": lambda **options: dr.EMS(3, **options),
    "MAPOSL": lambda **options: dr.MAPOSL(gibbs(), 3, subsets=2, **options),
    "ART": lambda **options: dr.ART(2, dr.Learned(0.4, per_iteration=True), "spread", **options),
}

SOLVERS = {
    **ITERATIVE,
    "FBP": lambda: dr.FBP("hann", dr.Learned(0.83)),
}
