"""Every solver meets every operator."""

import math
import re

import pytest
import torch

import diffrecon as dr
from tests.catalog import OPERATORS, SOLVERS, gibbs, mu

pytestmark = pytest.mark.filterwarnings(
    "ignore:MAPOSL",
    "ignore:FBP.s filter and cutoff",
    "ignore:.*needs every line",
    "ignore:MLAA has neither",
    "ignore:.*SpaceTime",
    "ignore:DeepImagePrior",
    "ignore:the image misses",
)
EVERY = SOLVERS | {
    "PlugAndPlay": lambda: dr.PlugAndPlay(dr.CGLS(2), dr.learning.ConvNet(2, 2), 2),
    "FBPUNet": lambda: dr.learning.FBPUNet(dr.learning.UNet(2, 2)),
    "LearnedPrimalDual": lambda: dr.learning.LearnedPrimalDual(2, 2, 2),
    "MoDL": lambda: dr.learning.MoDL(dr.learning.ConvNet(2, 2), 2, steps=3),
    "Cascade": lambda: dr.learning.Cascade(dr.CGLS(2), 2, [2], guides=1),
    "StandardFrame": lambda: dr.learning.StandardFrame(dr.CGLS(4), 16, 4.0),
    "Diffusion": lambda: dr.Diffusion(lambda x, sigma: x / (1 + sigma**2), 1, mirror=True, steps=2),
    "DeepImagePrior": lambda: dr.learning.DeepImagePrior(20, 8, 0.05),
    "MLAA": lambda: dr.MLAA(2, 2, attenuation_prior=gibbs()),
    "NestedEM": lambda: dr.NestedEM(2, 2, 3),
    "KernelEM": lambda: dr.KernelEM(2, 2, dr.Learned(0.5)),
}
BY_NAME = {type(build()).__name__: build for build in EVERY.values()}
#: The catalog's lines are too few and far apart for a formula that assumes a full set, so these have more.
DENSER = {
    "rings": lambda: dr.projector(
        dr.PETScanner(60, 30.0, 3, 6.0, span=3, gaps=[4]), (grid := dr.Grid((5, 8, 8), 3.5)), attenuation=mu(grid)
    ),
    "planes": lambda: dr.projector(dr.Radon3D(150, 13, 3.5), dr.Grid((7, 8, 8), 3.5)),
}


def phantom(shape):
    """Two smooth hills, off the centre."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    return torch.stack([0.1 + torch.exp(-sum((a - c) ** 2 for a in axes) / 0.5) for c in (0.2, -0.1)])


def attempt(solver, A):
    truth = phantom(A.domain_shape)
    if isinstance(solver, dr.learning.StandardFrame) and hasattr(A, "grid"):
        solver.spacing = math.hypot(*A.grid.extent[-2:]) / solver.size
    if isinstance(getattr(A, "geometry", None), dr.ListMode):
        truth = truth * 2000 / A.sensitivity().sum()
        events = dr.simulation.monte_carlo(truth[0], A.geometry.scanner, 20_000, A.grid, seed=0)
        A = dr.projector(events, A.grid)
        truth, y = (
            (truth[0] * len(events) / (A.sensitivity() * truth[0]).sum()).expand_as(truth),
            torch.ones(2, len(events)),
        )
    elif isinstance(solver, dr.TransmissionML):
        truth = truth / A(truth).abs().max()
        y = 40 * torch.exp(-A(truth))
    else:
        y = A(truth)
        y = y if y.is_complex() else y.clamp_min(0)
    x = solver(y.requires_grad_(), A, guide=truth)
    assert x.shape == truth.shape
    if not isinstance(solver, dr.learning.DeepImagePrior):
        gradients = torch.autograd.grad(x.abs().square().sum(), [y, *solver.parameters()], materialize_grads=True)
        assert all(g.isfinite().all() for g in gradients)
    assert ((x - truth).flatten(1).norm(dim=1) < 0.9 * truth.flatten(1).norm(dim=1)).all(), solver


def test_no_solver_is_left_out():
    kinds = [getattr(module, name) for module in (dr, dr.learning) for name in module.__all__]
    solvers = {kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, dr.Solver)}
    assert solvers - set(BY_NAME) == {"Solver", "IterativeSolver"}


@pytest.mark.parametrize("operator", OPERATORS)
def test_each_pair_works_or_names_a_solver_that_does(operator):
    A, worked, advice = (OPERATORS | DENSER)[operator](), set(), {}
    for name, build in BY_NAME.items():
        try:
            attempt(build(), A)
            worked.add(name)
        except ValueError as refusal:
            advice[str(refusal)] = set(re.findall(r"\w+", str(refusal).partition("use ")[2]))
    assert not [message for message, named in advice.items() if not named & worked]
