"""Guides, from the solver's call down to priors and networks."""

import itertools

import pytest
import torch
from torch.autograd import gradcheck

import diffrecon as dr
from diffrecon.learning import ConvNet, UNet
from diffrecon.priors import Bowsher, Denoiser, Energy, Gibbs
from tests.catalog import SOLVERS, parallel, spect
from tests.helpers import error, with_parameters

CASES = [((6, 7), 5, (1.0, 1.0)), ((5, 4), 3, (2.0, 0.5)), ((3, 4, 5), 3, (3.0, 1.0, 1.5))]


def neighbourhood(guides, size, spacing):
    """For all pairs of pixels: their distance, and their unlikeness, which is infinite outside the window."""
    places = torch.tensor(list(itertools.product(*map(range, guides[0].shape)))).double()
    features = torch.stack([(guide / guide.std(correction=0)).flatten() for guide in guides], 1)
    steps = places[:, None] - places
    outside = (steps.abs().amax(-1) > size // 2) | (steps == 0).all(-1)
    gaps = (features[:, None] - features).square().sum(-1).masked_fill(outside, torch.inf)
    return (steps * torch.tensor(spacing)).norm(dim=-1), gaps


def most_alike(gaps, count):
    return (gaps.argsort(1).argsort(1) < count) & gaps.isfinite()


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize(("shape", "size", "spacing"), CASES)
def test_bowsher_is_its_dense_formula(shape, size, spacing, count):
    x, *guides = torch.rand(1 + count, 2, *shape, dtype=torch.float64)
    prior = Bowsher(0.7, 4, scale=0.5, size=size, spacing=spacing)
    for k in range(2):
        distance, gaps = neighbourhood([guide[k] for guide in guides], size, spacing)
        weights, flat = torch.where(most_alike(gaps, 4), 1 / distance, 0), x[k].flatten()
        energy = 0.7 / 2 * (weights * ((flat[:, None] - flat) / 0.5) ** 2).sum()
        slope = 0.7 * ((weights + weights.T) * (flat[:, None] - flat) / 0.5**2).sum(1)
        assert error(prior(x, ndim=len(shape), guide=guides)[k], energy) < 1e-12
        assert error(prior.gradient(x, ndim=len(shape), guide=guides)[k].flatten(), slope) < 1e-12


def test_bowsher_without_a_preference_is_gibbs():
    x, flat = torch.rand(9, 9), torch.zeros(9, 9)
    assert error(Bowsher(1.0, 8, size=3)(x, guide=torch.rand(9, 9)), Gibbs("quadratic", 1.0)(x)) < 1e-6
    tied, close = Bowsher(1.0, 4).gradient(x, guide=flat), Gibbs("quadratic", 1.0, neighbors=4).gradient(x)
    assert error(tied[2:-2, 2:-2], close[2:-2, 2:-2]) < 1e-6


@pytest.mark.parametrize("nearest", [None, 3])
@pytest.mark.parametrize(("shape", "size", "spacing"), CASES)
def test_kernel_em_is_its_dense_formula(shape, size, spacing, nearest):
    guide, y = torch.rand(2, *shape, dtype=torch.float64), 9 * torch.rand(2, 30, dtype=torch.float64)
    matrix = torch.rand(30, guide[0].numel(), dtype=torch.float64)
    solver = dr.KernelEM(3, 2, 0.8, 2.0, nearest, size, spacing)
    x = solver(y, dr.MatrixOperator(matrix, shape), init=torch.ones(shape), background=0.3, guide=guide)
    for k in range(2):
        distance, gaps = neighbourhood([guide[k]], size, spacing)
        K = torch.exp(-gaps / (2 * 0.8**2) - distance**2 / (2 * 2.0**2)) * most_alike(gaps, nearest or 999)
        K = torch.nn.functional.normalize(K + torch.eye(len(K)), p=1)
        alpha = torch.ones(len(K), dtype=torch.float64)
        for rows in [slice(0, None, 2), slice(1, None, 2)] * 3:
            P = matrix[rows] @ K
            alpha = alpha * (P.T @ (y[k, rows] / (P @ alpha + 0.3))) / P.sum(0)
        assert error(x[k].flatten(), K @ alpha) < 1e-12


def shaken(solver):
    for parameter in solver.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return solver


GUIDED = {
    "Bowsher": lambda **o: dr.MAPEM(Bowsher(dr.Learned(0.1), 3, "log-cosh", dr.Learned(0.5)), 2, **o),
    "Bowsher inside": lambda **o: dr.Extrapolated(dr.BSREM(Bowsher(dr.Learned(0.1)), 1, 2), "rre", 1, 1, **o),
    "kernel": lambda **o: dr.KernelEM(2, 2, dr.Learned(0.5, per_iteration=True), dr.Learned(1.5), 9, **o),
    "denoiser": lambda **o: dr.MAPEM(Denoiser(ConvNet(2, 2, guides=1)), 2, **o),
    "energy": lambda **o: dr.BSREM(Energy(ConvNet(2, 2, guides=1, residual=False)), 1, **o),
    "plug and play": lambda **o: dr.PlugAndPlay(dr.CGLS(1), UNet(2, 1, guides=1), 2, **o),
    "MoDL": lambda **o: dr.learning.MoDL(ConvNet(2, 2, guides=1), 1, steps=2, **o),
    "primal-dual": lambda **o: dr.learning.LearnedPrimalDual(1, 2, 2, guides=1, **o),
}


@pytest.mark.parametrize("name", GUIDED)
def test_guided_solvers(name, tmp_path):
    A, solver = (spect if name in ("Bowsher", "kernel", "denoiser") else parallel)(), shaken(GUIDED[name]()).double()
    guide = torch.rand(2, *A.domain_shape, dtype=torch.float64, requires_grad=True)
    y = (A(1 + torch.rand_like(guide)) + 0.1).requires_grad_()
    x = solver(y, A, guide=guide)
    assert error(x[1], solver(y[1], A, guide=[1000 * guide[1]])) < 1e-9 < error(x, solver(y, A, guide=guide.flip(0)))

    function, parameters = with_parameters(solver, lambda solver, y, guide: solver(y, A, guide=guide))
    assert gradcheck(function, (y, guide, *parameters), fast_mode=True, eps=1e-7, nondet_tol=1e-10)
    kept = GUIDED[name](gradient="checkpoint").double()
    kept.load_state_dict(solver.state_dict())
    gradients = [
        torch.autograd.grad(s(y, A, guide=guide).square().sum(), [guide, *s.parameters()], materialize_grads=True)
        for s in (solver, kept)
    ]
    assert error(*(torch.cat([g.flatten() for g in each]) for each in gradients)) < 1e-9

    dr.save_model(tmp_path / "model.safetensors", solver)
    with torch.inference_mode():
        assert error(dr.load_model(tmp_path / "model.safetensors")(y, A, guide=guide), x) < 1e-12
    with pytest.raises(ValueError, match="pass guide="):
        solver(y, A)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SOLVERS)
def test_an_unused_guide_changes_nothing(name):
    A, solver = parallel(), SOLVERS[name]()
    y = A(1 + torch.rand(A.domain_shape))
    assert torch.equal(solver(y, A, guide=torch.rand(A.domain_shape)), solver(y, A))


def test_a_users_parts_get_the_guide():
    class Toward(dr.priors.Prior):
        def energy(self, x, iteration, ndim, guide):
            return (x - guide).square().sum((-2, -1)) / 2

    class Descent(dr.IterativeSolver):
        def step(self, x, problem):
            assert problem.guide is not None
            return x - self.prior.gradient(x, problem.iteration, problem.ndim)

    solver, A, guide = Descent(1), parallel(), torch.rand(11, 14)
    solver.prior = Toward()
    assert error(solver(A(guide), A, guide=guide), guide) < 1e-6
    with pytest.raises(ValueError, match="Toward needs a guide"):
        solver.prior(guide)


def test_a_guide_lowers_the_error_at_low_counts():
    grid = dr.Grid((48, 48))
    A, truth = dr.projector(dr.ParallelBeam(48, 69), grid), dr.phantoms.dutta_2().rasterize(grid)
    y, guide = torch.poisson(A(truth)), 5 - truth.sqrt()
    plain = min(error(dr.MAPEM(Gibbs("quadratic", weight), 40)(y, A), truth) for weight in (0.1, 0.3, 1, 3))
    tuned = dr.learning.tune(dr.MAPEM(Bowsher(dr.Learned(0.3)), 40), y, A, trials=8, guide=guide)
    for solver in (tuned, dr.KernelEM(30, sigma=0.1)):
        assert error(solver(y, A, guide=guide), truth) < 0.8 * plain
    history = dr.evaluation.history(tuned, y, A, guide=guide)
    assert history.objective.diff().max() < 1e-3


@pytest.mark.parametrize(
    "build",
    [
        lambda **o: Gibbs("quadratic", 1.0, **o),
        lambda **o: dr.priors.RelativeDifference(1.0, **o),
        lambda **o: dr.priors.FieldsOfExperts(1.0, potential="quadratic", **o),
        lambda **o: dr.priors.TotalVariation(1.0, 1e-6, **o),
    ],
)
def test_distances_follow_the_voxel(build):
    column, row = torch.tensor([[1.0], [3.0]]), torch.tensor([[1.0, 3.0]])
    plain, spaced = build(), build(spacing=(9.0, 4.0, 0.5))
    assert error(spaced(column), plain(column) / 4) < 1e-5 and error(spaced(row), plain(row) * 2) < 1e-5


def test_total_variation_per_mm():
    A, y = dr.MatrixOperator(torch.eye(2), (2, 1)), torch.tensor([2.0, 6.0])
    assert error(dr.LeastSquaresTV(2.0, 500, spacing=(4.0, 1.0))(y, A).flatten(), [2.5, 5.5]) < 1e-4
