"""Untrained, each learned part is a classical method; and each can learn."""

import pytest
import torch

import diffrecon as dr
from diffrecon.learning import ConvNet, UNet
from diffrecon.priors import ConvexRidge, Denoiser, Energy, FieldsOfExperts, Gibbs, Gradient, LearnedPotential
from tests.catalog import parallel, spect
from tests.helpers import error


class Landweber(dr.IterativeSolver):
    def step(self, x, problem):
        return x + problem.A.H(problem.y - problem.A(x)) / problem.norm**2


def twins(ndim):
    return {
        "potential": (dr.MAPEM(Gibbs(LearnedPotential("huber"), 0.1, 0.5), 3), dr.MAPEM(Gibbs("huber", 0.1, 0.5), 3)),
        "experts": (dr.MAPEM(FieldsOfExperts(0.1, 0.5, ndim=ndim), 3), dr.MAPEM(Gibbs("hebert-leahy", 0.1, 0.5), 3)),
        "ridge": (dr.BSREM(ConvexRidge(0.1, 0.5, size=3, ndim=ndim), 3), dr.BSREM(Gibbs("huber", 0.1, 0.5), 3)),
        "energy": (dr.MAPOSL(Energy(ConvNet(4, 2, ndim, residual=False)), 3), dr.MLEM(3)),
        "gradient": (dr.MAPEM(Gradient(ConvNet(4, 2, ndim, residual=False)), 3), dr.MLEM(3)),
        "denoiser": (dr.MAPEM(Denoiser(ConvNet(4, 2), 1e-5), 3), dr.MLEM(3)),
        "plug and play": (dr.PlugAndPlay(dr.OSEM(1, 2), [UNet(2, 2, ndim) for _ in range(3)], 3), dr.OSEM(3, 2)),
        "u-net": (dr.learning.FBPUNet(UNet(2, 2, ndim)), dr.FBP("hann")),
        "primal-dual": (dr.learning.LearnedPrimalDual(3, 4, 2, ndim), Landweber(3)),
    }


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("name", twins(2))
def test_starts_as_the_classical_method_and_learns(name, ndim):
    A, (learned, classical) = (parallel, spect)[ndim - 2](), twins(ndim)[name]
    truth = 0.5 + torch.rand(2, *A.domain_shape)
    y = torch.poisson(A(truth))
    assert error(learned(y, A), classical(y, A)) < 1e-4
    optimizer, losses = torch.optim.Adam(learned.parameters(), 1e-3), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append((learned(y, A).double() - truth).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] or name == "denoiser"


@pytest.mark.parametrize("level", [0, 1e-6, 1, 1e6])
@pytest.mark.parametrize("name", ["energy", "gradient", "denoiser", "plug and play"])
def test_emission_images_stay_positive_at_any_level(name, level):
    solver, A = twins(2)[name][0], parallel()
    for parameter in solver.parameters():
        torch.nn.init.normal_(parameter, std=0.5)
    x = solver(level * A(torch.rand(A.domain_shape)), A)
    gradients = torch.autograd.grad(x.sum() / (level or 1), list(solver.parameters()), allow_unused=True)
    assert x.min() >= 0 and all(t.isfinite().all() for t in (x, *gradients) if t is not None)


def test_fbsem_with_de_pierros_smoothing_is_quadratic_map_em():
    """On two pixels, the neighbours' mean is that smoothing."""
    A, y = dr.MatrixOperator(torch.eye(2), (1, 2)), torch.tensor([0.5, 1.5])
    fbsem = dr.MAPEM(Denoiser(lambda x: (x + x.flip(-1)) / 2, 0.8), 1)
    assert error(fbsem(y, A, init=y[None]), dr.MAPEM(Gibbs("quadratic", 0.2), 1)(y, A, init=y[None])) < 1e-6


def test_a_ridge_is_convex_and_a_potential_grows_whatever_they_learn():
    ridge, potential = ConvexRidge(1.0), LearnedPotential()
    for parameter in (*ridge.parameters(), *potential.parameters()):
        torch.nn.init.normal_(parameter)
    a, b = torch.randn(2, 100, 6, 6)
    assert (ridge((a + b) / 2) <= (ridge(a) + ridge(b)) / 2).all()
    t = torch.linspace(0, 50, 500, dtype=torch.float64)
    assert potential(t).diff().min() > 0 and torch.allclose(potential(t), potential(-t))


def test_tuning_comes_close_to_the_best_weight():
    grid = dr.Grid((32, 32))
    A, truth = dr.projector(dr.ParallelBeam(40, 45), grid), dr.phantoms.dutta_2().rasterize(grid)
    y = dr.simulation.poisson_noise(A(truth), seed=0)
    best = max(dr.evaluation.psnr(dr.MAPEM(Gibbs("quadratic", 2.0**k), 40)(y, A), truth) for k in range(-5, 3))
    tuned = dr.learning.tune(dr.MAPEM(Gibbs("quadratic", dr.Learned(20.0)), 40), y, A)
    assert dr.evaluation.psnr(tuned(y, A), truth) > best - 1
