"""Every solver meets every operator, and comes closer to the truth than a wrong image would."""

import math
import re

import pytest
import torch

import diffrecon as dr
from tests.catalog import GRID, OPERATORS, SCATTER, SOLVERS, TOF, VOLUME, gibbs, mu
from tests.helpers import dense

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*needs every line",
    "ignore:DeepImagePrior",
    "ignore:the image misses",
    "ignore:MLAA found",
)
#: Each takes about as few steps as bring it within its bound.
EVERY = SOLVERS | {
    "SIRT": lambda: dr.SIRT(8, dr.Learned(1.5), nonnegative=True),
    "Landweber": lambda: dr.Landweber(10, dr.Learned(1.5, per_iteration=True)),
    "MAPEM, relative": lambda: dr.MAPEM(dr.priors.RelativeDifference(dr.Learned(0.005), dr.Learned(2)), 3, 2),
    "BSREM": lambda: dr.BSREM(dr.priors.TotalVariation(dr.Learned(0.02), dr.Learned(0.1)), 3, 2, dr.Learned(1.1)),
    "TransmissionML": lambda: dr.TransmissionML(dr.Learned(40.0), 5, 2, gibbs()),
    "MBIR": lambda: dr.MBIR(dr.Learned(40.0), 3, 2, gibbs(), dr.Learned(0.5)),
    "MinimumVariance": lambda: dr.MinimumVariance(dr.Learned(0.5), dr.Learned(0.05), dr.Learned(0.1), 6),
    "FISTA": lambda: dr.FISTA(dr.priors.TotalVariation(dr.Learned(0.1), 0), 7),
    "ADMM": lambda: dr.ADMM(dr.priors.Wavelet(dr.Learned(1e-3), "haar", 1), 2, steps=3),
    "PDHG, Poisson": lambda: dr.PDHG(dr.priors.TotalVariation(dr.Learned(0.1), 0), 2, 2, "poisson", balance=0.2),
    "PlugAndPlay": lambda: dr.PlugAndPlay(dr.CGLS(2), dr.learning.ConvNet(2, 2), 2),
    "FBPUNet": lambda: dr.learning.FBPUNet(dr.learning.UNet(2, 2)),
    "LearnedPrimalDual": lambda: dr.learning.LearnedPrimalDual(8, 2, 2),
    "MoDL": lambda: dr.learning.MoDL(dr.learning.ConvNet(2, 2), 2, steps=3),
    "Cascade": lambda: dr.learning.Cascade(dr.CGLS(2), 2, [2], guides=1),
    "StandardFrame": lambda: dr.learning.StandardFrame(dr.CGLS(4), 16, 4.0),
    "Diffusion": lambda: dr.Diffusion(lambda x, sigma: x / (1 + sigma**2), 1, mirror=True, steps=3),
    "DeepImagePrior": lambda: dr.learning.DeepImagePrior(60, 16, 0.1),
    "MLAA": lambda: dr.MLAA(4, 2, total=1.0, attenuation_prior=gibbs()),
    "NestedEM": lambda: dr.NestedEM(2, 2, 3),
    "KernelEM": lambda: dr.KernelEM(2, 2, dr.Learned(0.5)),
}
BY_NAME = {type(build()).__name__: build for build in EVERY.values()}


def spect(scatter=None):
    camera = dr.SPECTCamera(12, (6, 11), (3.4, 3.9), [30, 25, 28] * 4, dr.Collimator(0.02, 0.5), scatter)
    return dr.projector(camera, VOLUME, attenuation=mu(VOLUME) / 2)


def mri(**physics):
    mask = torch.rand(GRID.shape) > 0.3
    mask[3:8, 4:10] = True
    return dr.MRI(GRID, mask, dr.mri.simulate_coil_maps(GRID, 3), **physics)


def matrix():
    return dense(dr.projector(dr.ParallelBeam(8, 7), dr.Grid((4, 5))))


def block_events():
    array = dr.DetectorArray.from_ring(8, 24.0, (4, 4), (4.5, 4.5), efficiencies=0.5 + torch.rand(128) / 2, tof=TOF)
    return dr.projector(dr.simulation.monte_carlo(mu(VOLUME), array, 99, VOLUME, seed=0), VOLUME)


#: The catalog's scans of these kinds leave too much of the image open for any solver to find it.
FULLER = {
    "pinhole": lambda: 300 * dr.projector(dr.PinholeCamera(16, 16, 5.0, 40, 50, 2.0), VOLUME, attenuation=mu(VOLUME)),
    "rings": lambda: dr.projector(
        dr.PETScanner(60, 30.0, 3, 6.0, span=3, gaps=[4]), (grid := dr.Grid((5, 8, 8), 3.5)), attenuation=mu(grid)
    ),
    "steep rings": lambda: dr.projector(dr.PETScanner(24, 10.0, 3, 14.0), dr.Grid((4, 6, 7), (8.0, 2.2, 2.0))),
    "laminography": lambda: dr.projector(
        dr.ParallelBeam3D(torch.arange(12) * math.tau / 12, (9, 12), 4.0, (0.7, -1.1), tilt=0.1, laminography=0.2),
        dr.Grid(VOLUME.shape, VOLUME.spacing, center=(2.0, -1.0, 1.5)),
    ),
    "block events": block_events,
    "planes": lambda: dr.projector(dr.Radon3D(150, 13, 3.5), dr.Grid((7, 8, 8), 3.5)),
    "spect": spect,
    "spect with scatter": lambda: spect(dr.Scatter(*SCATTER, mu=0.004)),
    "mri": mri,
    "mri with decay": lambda: mri(t2=100 + 100 * torch.rand(GRID.shape), times=30 * torch.rand(GRID.shape)),
    "dense": lambda: dr.MatrixOperator(matrix(), (4, 5), (8, 7)),
    "sparse": lambda: dr.MatrixOperator(matrix().to_sparse(), (4, 5), (8, 7)),
}
#: These have few events or leave pixels out, or a few steps do not undo their blur.
ROUGH = {"list mode", "block events", "blocks", "free cone", "tof ring", "biquadratic", "planes", "composition"}
FORMULAS = {"FBP", "DirectFourier", "FBPUNet", "StandardFrame"}
#: For these, the formulas are not exact.
APPROXIMATED = {"cone", "laminography", "steep rings", "spect", "spect with scatter"}


def phantom(shape):
    """Two samples, each a smooth hill that lies off every mirror plane."""
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    tops = [top[-len(shape) :] for top in ((0.3, -0.35, 0.3), (-0.3, 0.3, -0.35))]
    return torch.stack([0.03 + torch.exp(-sum((a - c) ** 2 for a, c in zip(axes, top)) / 0.4) for top in tops])


def errors(x, truth):
    return (x - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)


def spoilt(x):
    """What a fault would make of these images. The transpose is sampled on the same grid."""
    rows, columns = x.shape[-2:]
    turned = x.mT[..., torch.linspace(0, columns - 1, rows).round().long(), :]
    return {
        **{f"flipped along {axis}": x.flip(axis) for axis in range(1, x.ndim)},
        "transposed": turned[..., torch.linspace(0, rows - 1, columns).round().long()],
        "doubled": 2 * x,
        "halved": x / 2,
        "flat": x.mean(tuple(range(1, x.ndim)), keepdim=True).expand_as(x),
        "zero": 0 * x,
    }


def attempt(solver, A):
    differentiable = not isinstance(solver, dr.learning.DeepImagePrior)
    truth = phantom(A.domain_shape)[: 2 if differentiable else 1]  # which fits one sample after the other
    if isinstance(solver, dr.learning.StandardFrame):
        solver.spacing = math.hypot(*getattr(A, "grid", GRID).extent[-2:]) / solver.size
    if isinstance(getattr(A, "geometry", None), dr.ListMode):
        truth = truth * 2000 / A.sensitivity().sum()
        events = dr.simulation.monte_carlo(truth[0], A.geometry.scanner, 20_000, A.grid, seed=0)
        A = dr.projector(events, A.grid)
        truth, y = (
            (truth[0] * len(events) / (A.sensitivity() * truth[0]).sum()).expand_as(truth),
            torch.ones(len(truth), len(events)),
        )
    elif isinstance(solver, dr.TransmissionML):
        truth = truth / A(truth).abs().max()
        y = 40 * torch.exp(-A(truth))
    else:
        y = A(truth)
        y = y if y.is_complex() else y.clamp_min(0)
    if isinstance(solver, dr.MLAA):
        solver = dr.MLAA(solver.iterations, 2, total=truth.flatten(1).sum(1), attenuation_prior=gibbs())
    x = solver(y.requires_grad_(differentiable), A, guide=truth)
    assert x.shape == truth.shape
    if differentiable:
        gradients = torch.autograd.grad(x.abs().square().sum(), [y, *solver.parameters()], materialize_grads=True)
        assert all(g.isfinite().all() for g in gradients)
    if isinstance(solver, dr.BackProjection):  # which promises only the blurred image that fits the data best
        truth = torch.stack([back * (back.norm() / A(back).norm()) ** 2 for back in A.H(y.detach())])
    return x.detach(), truth


def bound(solver, operator):
    """For the relative error. Half of a perfect image would be off by 0.5."""
    if solver == "BackProjection":
        return 1e-4
    rough = operator in ROUGH or solver == "DeepImagePrior" or (solver in FORMULAS and operator in APPROXIMATED)
    return 0.42 if rough else 0.32


def test_no_solver_is_left_out():
    kinds = [getattr(module, name) for module in (dr, dr.learning) for name in module.__all__]
    solvers = {kind.__name__ for kind in kinds if isinstance(kind, type) and issubclass(kind, dr.Solver)}
    assert solvers - set(BY_NAME) == {"Solver", "IterativeSolver"}


@pytest.mark.sweep
@pytest.mark.parametrize("operator", OPERATORS)
def test_each_pair_works_or_names_a_solver_that_does(operator):
    A, worked, advice = (OPERATORS | FULLER)[operator](), set(), {}
    for name, build in BY_NAME.items():
        try:
            x, truth = attempt(build(), A)
        except ValueError as refusal:
            advice[str(refusal)] = set(re.findall(r"\w+", str(refusal).partition("use ")[2]))
            continue
        worked.add(name)
        assert errors(x, truth).max() < bound(name, operator), name
        for fault, wrong in spoilt(x).items():
            assert errors(wrong, truth).min() > bound(name, operator), (name, fault)
    assert not [message for message, named in advice.items() if not named & worked]
