"""FISTA, ADMM and PDHG reach the minima that dense matrices give."""

import functools
import math

import numpy as np
import pytest
import pywt
import torch
from torch.autograd import gradcheck

import diffrecon as dr
from diffrecon.priors import TGV, Denoiser, Gibbs, Gradient, LowRank, SpaceTime, TotalVariation, Wavelet
from tests.helpers import dense, error, with_parameters

SOLVERS = {
    "FISTA": dr.FISTA,
    "ADMM": functools.partial(dr.ADMM, steps=2),
    "PDHG": dr.PDHG,
    "SPDHG": functools.partial(dr.PDHG, subsets=2),
}
each_solver = pytest.mark.parametrize("name", SOLVERS)


@functools.cache
def scan(kind):
    """The data, operator and weights, and ``AᴴWA`` and ``AᴴWy``. A projector's pixels take steps of their own."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        if kind == "real 2D":
            A, truth = dr.projector(dr.ParallelBeam(8, 7), dr.Grid((4, 4))), torch.rand(4, 4).double()
        else:
            truth = torch.randn(2, 2, 4, dtype=torch.complex128)
            A = dr.MatrixOperator(torch.randn(64, 16, dtype=truth.dtype) / 3, truth.shape, (8, 8))
        y = A(truth + torch.arange(4.0) / 2)
        y, weights = y + 0.3 * torch.randn_like(y), (0.5 + torch.rand_like(y.real)) * (torch.rand_like(y.real) > 0.1)
    M = dense(A)
    return y, A, weights, M.mH * weights.flatten() @ M, M.mH @ (weights * y).flatten()


def solved(solver, kind):
    y, A, weights, *_ = scan(kind)
    with torch.inference_mode():
        return solver(y + 0.5, A, background=0.5, weights=weights).flatten()


def differences(shape):
    """``(axes, pixels, pixels)``: the step to the next pixel, and none at the far edge."""
    basis = torch.eye(math.prod(shape), dtype=torch.float64).view(*shape, -1)
    steps = [basis.diff(dim=axis, append=basis.narrow(axis, -1, 1)) for axis in range(len(shape))]
    return torch.stack(steps).flatten(1, -2)


def least_norms(H, b, *terms):
    """The ``u`` that minimises ``uᴴHu / 2 - Re bᴴu + Σ |Ku|``, by reweighted solves. Norms span each K's first axis."""
    terms, u = [K.to(H.dtype) for K in terms], torch.randn_like(b)
    for _ in range(1000):
        rows = torch.cat([(K / ((K @ u).norm(dim=0) + 1e-9).sqrt()[:, None]).flatten(0, 1) for K in terms])
        u, before = torch.linalg.solve(H + rows.mH @ rows, b), u
        if error(u, before) < 1e-7:
            break
    return u


def generalized_terms(shape, ratio):
    """Bredies's two terms, on the image followed by its slope along each axis."""
    D, ndim = differences(shape), len(shape)
    image, *slopes = torch.eye((1 + ndim) * D.shape[1], dtype=D.dtype).chunk(1 + ndim)
    edges = [step @ image - step.any(1, keepdim=True) * slope for step, slope in zip(D, slopes)]
    bends = [(D[j] @ slopes[k] + D[k] @ slopes[j]) / 2 for j in range(ndim) for k in range(ndim)]
    return torch.stack(edges), ratio * torch.stack(bends)


def with_variation(H, b, shape):
    return least_norms(H, b, differences(shape))


def with_generalized(H, b, shape):
    more = len(shape) * len(b)
    H, b = torch.block_diag(H, 1e-9 * torch.eye(more)), torch.cat([b, torch.zeros(more)])
    return least_norms(H, b, *generalized_terms(shape, 0.5))[:-more]


def details(shape):
    bands = pywt.dwtn(np.eye(16).reshape(*shape, -1), "db2", "periodization", range(len(shape)))
    return torch.from_numpy(np.concatenate([band.reshape(-1, 16) for key, band in bands.items() if "d" in key]))


def with_wavelets(H, b, shape):
    return least_norms(H, b, details(shape)[None])


def with_low_rank(H, b, shape):
    x, step = torch.zeros_like(b), 1 / torch.linalg.matrix_norm(H, 2)
    for _ in range(600):
        U, S, Vh = torch.linalg.svd((x - step * (H @ x - b)).view(shape[0], -1), full_matrices=False)
        x = (U * (S - 3 * step).relu() @ Vh).flatten()
    return x


def with_quadratic(H, b, shape):
    D = differences(shape).flatten(0, 1)
    return torch.linalg.solve(H + D.T @ D, b)


#: A prior for so many axes, and the minimum with it.
PRIORS = {
    "quadratic": (lambda ndim: Gibbs("quadratic", 0.5, neighbors=2 * ndim), with_quadratic),
    "variation": (lambda ndim: TotalVariation(1.0, scale=0), with_variation),
    "TGV": (lambda ndim: TGV(1.0, ratio=0.5), with_generalized),
    "wavelet": (lambda ndim: Wavelet(1.0, "db2", levels=1), with_wavelets),
    "low rank": (lambda ndim: LowRank(3.0), with_low_rank),
}


@functools.cache
def minimum(prior, kind):
    _, A, _, H, b = scan(kind)
    return PRIORS[prior][1](H, b, A.domain_shape)


@pytest.mark.parametrize("kind", ["real 2D", "complex 3D"])
@pytest.mark.parametrize("prior", PRIORS)
@each_solver
def test_each_prior_s_minimum(name, prior, kind):
    """Plain least squares is off by 0.15 or more. TGV's slopes settle slowly."""
    steps = {"FISTA": 40, "ADMM": 25, "PDHG": 200, "SPDHG": 80}[name]
    steps, bound = (max(steps, 100), 7e-3) if prior == "TGV" else (steps, 2e-5 if prior == "quadratic" else 1e-3)
    solver = SOLVERS[name](PRIORS[prior][0](len(scan(kind)[1].domain_shape)), steps)
    assert error(solved(solver, kind), minimum(prior, kind)) < bound


def test_the_energy_of_tgv_and_the_objective():
    y, A, weights, *_ = scan("real 2D")
    x, (edges, bends) = torch.rand(4, 4).double() + torch.arange(4.0), generalized_terms((4, 4), 0.5)
    held = 1e6 * torch.block_diag(torch.eye(16), torch.zeros(32, 32)).double()  # the image, but not its slopes
    u = least_norms(held, held[:, :16] @ x.flatten(), edges, bends)
    energy = 2 * ((edges @ u).norm(dim=0).sum() + (bends @ u).norm(dim=0).sum())
    objective = dr.FISTA(TGV(2.0, 0.5), 1).objective(x, dr.solvers.Problem(y, A, weights=weights))
    assert error(objective - (weights * (A(x) - y) ** 2).sum() / 2, energy) < 0.01


@each_solver
def test_rounded_variation_and_a_bound_meet_the_conditions_of_a_minimum(name):
    (y, A, weights, H, _), prior = scan("real 2D"), TotalVariation(1.0, scale=0.3)
    y = y - A(torch.ones(4, 4))
    x = SOLVERS[name](prior, 120 if "PDHG" in name else 80, nonnegative=True)(y, A, weights=weights)
    slope = A.H(weights * (A(x) - y)) + prior.gradient(x)
    assert x.min() == 0 and slope.max() > 1 and torch.minimum(x, slope / H.diag().mean()).abs().max() < 1e-3


def blur(x):
    return (x + x.roll(1, -1) + x.roll(-1, -1)) / 3


@each_solver
def test_a_linear_denoiser_is_a_quadratic_prior(name):
    _, A, _, H, b = scan("complex 3D")
    rough = torch.eye(16) - blur(torch.eye(16).view(16, *A.domain_shape)).flatten(1)
    solver = SOLVERS[name](Denoiser(blur, 3.0, normalize=None), 100 if "PDHG" in name else 45)
    assert error(solved(solver, "complex 3D"), torch.linalg.solve(H + 3 * rough, b)) < 1e-3


@pytest.mark.parametrize(
    "prior", [Denoiser(blur, 20.0), Gradient(lambda x: x - blur(x), 20.0), dr.priors.RelativeDifference(2e-4)]
)
@pytest.mark.parametrize("name", ["FISTA", "ADMM", "PDHG"])
def test_a_prior_that_scales_with_the_image_settles_far_from_unit_values(name, prior):
    y, A, weights, *_ = scan("real 2D")
    y, weights = 1e4 * y, weights / 1e8
    x = SOLVERS[name](prior, 70)(y, A, weights=weights)
    assert error(A.H(weights * A(x)) + prior.gradient(x), A.H(weights * y)) < 1e-3


@each_solver
def test_space_and_time_mix_smooth_priors_and_kinks(name):
    *_, H, b = scan("complex 3D")
    time, *space = differences((2, 2, 4))
    wanted = least_norms(H + sum(D.T @ D for D in space), b, time[None])
    prior = SpaceTime(Gibbs("quadratic", 0.25, neighbors=4), TotalVariation(0.5, scale=0), weight=2.0)
    if name == "ADMM":
        prior.curvature_is_bound = False  # one parabola in a turn, which is quicker
    assert error(solved(SOLVERS[name](prior, 100 if "PDHG" in name else 25), "complex 3D"), wanted) < 3e-3


@each_solver
def test_a_user_s_proximal_map_gets_the_weight_and_the_guide(name):
    class Near(dr.priors.Prior):
        def energy(self, x, iteration, ndim, guide):
            return (x - guide).abs().flatten(-ndim).sum(-1)

        def prox(self, x, step, iteration, ndim, guide):
            return x - (x - guide).clamp(-step, step)

    y, A = torch.tensor([3.0, 1.2, -4.0]), dr.MatrixOperator(torch.eye(3))
    assert error(SOLVERS[name](Near(0.5), 100)(y, A, guide=torch.ones(3)), [2.5, 1.0, -3.5]) < 1e-3


@pytest.mark.parametrize("subsets", [1, 4])
def test_counts_reach_the_maximum_that_newton_s_method_finds(subsets):
    A = scan("real 2D")[1]
    y, M, D = torch.poisson(A(4 + 8 * torch.rand(4, 4).double()) + 1), dense(A), differences((4, 4)).flatten(0, 1)
    x, counts = torch.full((16,), 4.0).double(), y.flatten()
    for _ in range(20):
        mean = M @ x + 1
        slope = M.T @ (1 - counts / mean) + 0.1 * D.T @ D @ x
        x = x - torch.linalg.solve(M.T * (counts / mean**2) @ M + 0.1 * D.T @ D, slope)
    solver = dr.PDHG(Gibbs("quadratic", 0.05, neighbors=4), 100 // subsets, subsets, "poisson")
    assert error(solver(y, A, background=1.0).flatten(), x) < 1e-3


def test_list_mode_gives_the_image_of_its_histogram():
    grid, scanner = dr.Grid((4, 4), 4.0), dr.PETScanner(20, 16.0)
    events = dr.simulation.monte_carlo(0.2 + torch.eye(4), scanner, 1500, grid, seed=0)
    solver = functools.partial(dr.PDHG, TotalVariation(0.3, scale=0), likelihood="poisson")
    wanted = solver(200)(events.histogram(), dr.projector(scanner, grid), background=0.5)
    for iterations, subsets in ((200, 1), (60, 3)):
        x = solver(iterations, subsets)(torch.ones(len(events)), dr.projector(events, grid), background=0.5)
        assert error(x, wanted) < 2e-3
    with pytest.raises(ValueError, match="PDHG needs binned data"):
        dr.PDHG(TGV(1.0), 1)(torch.ones(len(events)), dr.projector(events, grid))


def learned(value):
    return dr.Learned(value, per_iteration=True)


@pytest.mark.parametrize(
    "build",
    [
        lambda: dr.FISTA(LowRank(learned(1.0), 2), 3, relaxation=learned(0.9)),
        lambda: dr.ADMM(TGV(learned(0.3), learned(0.3)), 2, penalty=learned(0.3), steps=2),
        lambda: dr.PDHG(SpaceTime(Wavelet(learned(0.3)), TotalVariation(0.1, learned(0.2))), 2, 2, balance=learned(1)),
    ],
)
def test_gradients_reach_every_setting_on_complex_volumes(build):
    y, A, weights, *_ = scan("complex 3D")
    function, settings = with_parameters(build(), lambda solver, y, weights: solver(y, A, weights=weights))
    inputs = y.clone().requires_grad_(), (weights + 0.1).requires_grad_(), *settings
    assert gradcheck(function, inputs, fast_mode=True, eps=1e-7)
    assert all(g.all() for g in torch.autograd.grad(function(*inputs).abs().sum(), settings))


@each_solver
def test_implicit_gradients_are_those_of_the_minimum(name):
    """Near it, the details that vanish stay so, and the others keep their signs."""
    y, A, weights, *_ = scan("real 2D")
    weights, strength = (weights + 0.1).requires_grad_(), torch.tensor(1.0, dtype=y.dtype, requires_grad=True)
    M, probe = dense(A), torch.randn(16).double()
    H, b = M.T * weights.flatten() @ M, M.T @ (weights * y).flatten()
    K = details((4, 4))
    sparse = K @ with_wavelets(H.detach(), b.detach(), (4, 4))
    held = K[sparse.abs() < 1e-3]
    made = Wavelet(strength, "db2", 1)
    wanted = torch.linalg.solve(H + 1e9 * held.T @ held, b - strength * K.T @ sparse.sign())
    x = SOLVERS[name](made, {"PDHG": 150, "SPDHG": 70}.get(name, 50), gradient="implicit")(y, A, weights=weights)
    found = [torch.autograd.grad(z.flatten() @ probe, [weights, strength]) for z in (x, wanted)]
    assert max(map(error, *found)) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dr.PDHG(TGV(1.0), 1, likelihood="laplace"), "likelihood must be"),
        (lambda: dr.FISTA(TGV(1.0), 1, relaxation=2.5), "relaxation must be"),
        (lambda: dr.ADMM(TGV(1.0), 1, penalty=0), "penalty must be"),
        (lambda: solved(dr.PDHG(TGV(1.0), 1, subsets=9), "real 2D"), "subsets"),
        (lambda: solved(dr.FISTA(TGV(1.0), 1, nonnegative=True), "complex 3D"), "nonnegative"),
        (lambda: dr.PDHG(TGV(1.0), 1, likelihood="poisson")(*scan("complex 3D")[:2]), "needs real data"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(ValueError, match=message):
        call()
