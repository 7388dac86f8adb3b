"""Objectives fall, and limits agree with general-purpose optimisers."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import diffrecon as dr
from tests.helpers import dense, error

GRID = dr.Grid((16, 18))
A = dr.projector(dr.ParallelBeam(24, 25), GRID)
M = dense(A)
TRUTH = 5 * dr.phantoms.dutta_2().rasterize(GRID, dtype=torch.float64)
Y = dr.simulation.poisson_noise(A(TRUTH) + 0.5, seed=0)


class Hyperbolic(dr.priors.Prior):
    def energy(self, x, iteration, ndim):
        return (1 + x.diff(dim=-1) ** 2).sqrt().sum((-1, -2))


PRIORS = {
    "quadratic": dr.priors.Gibbs("quadratic", 0.1),
    "log-cosh": dr.priors.Gibbs("log-cosh", 0.5, 0.5),
    "relative": dr.priors.RelativeDifference(1.0),
    "variation": dr.priors.TotalVariation(1.0, 0.3),
    "gaussian": dr.priors.Gaussian(TRUTH.flip(0), 0.5),
    "gamma": dr.priors.Gamma(TRUTH + 1, 2.0),
    "own": Hyperbolic(0.3),
}


def lbfgs(cost, low=0.0):
    def both(values):
        x = torch.tensor(values.reshape(GRID.shape), requires_grad=True)
        value = cost(x)
        return value.item(), torch.autograd.grad(value, x)[0].flatten().numpy()

    options = {"maxiter": 3000, "ftol": 1e-15}
    result = minimize(
        both, np.ones(M.shape[1]), jac=True, method="L-BFGS-B", bounds=[(low, None)] * M.shape[1], options=options
    )
    return result.x.reshape(GRID.shape)


def misfit(x):
    mean = M @ x.flatten() + 0.5
    return (mean - Y.flatten() * mean.log()).sum()


@pytest.mark.parametrize("name", PRIORS)
def test_map_solvers_reach_the_maximum(name):
    prior = PRIORS[name]
    best = lbfgs(lambda x: misfit(x) + prior(x))
    ordered = dr.BSREM(prior, 200, 4), dr.SVRG(prior, 60, 6)
    if name == "own":  # a weak prior, whose maximum lies far from the start
        ordered = dr.BSREM(prior, 400, 4, decay=0.01), dr.SVRG(prior, 100, 6, decay=0)
    for solver in (dr.MAPEM(prior, 600, stop=1e-5), *ordered):
        assert error(solver(Y, A, background=0.5), best) < 0.01, solver


@pytest.mark.parametrize(
    "prior",
    [dr.priors.Gibbs("quadratic", 3.0), dr.priors.Gibbs("log-cosh", 3.0, 0.5), dr.priors.RelativeDifference(30.0)],
)
def test_one_step_late_reaches_the_maximum_under_a_strong_prior(prior):
    assert error(dr.MAPOSL(prior, 600, stop=1e-5)(Y, A, background=0.5), lbfgs(lambda x: misfit(x) + prior(x))) < 0.01


@pytest.mark.parametrize("window", [None, "ramp"])
def test_landweber_converges_at_every_relaxation(window):
    A = dr.projector(dr.FanBeam(90, 61, 1.3, 60, 100), dr.Grid((32, 32)))
    truth = torch.nn.functional.pad(torch.ones(16, 16), (8,) * 4)
    assert error(dr.Landweber(150, 1.999, window)(A(truth), A), truth) < 0.05


def test_a_wrapped_solver_stops_by_its_own_rule():
    y, inner = torch.stack([Y, A(torch.ones_like(TRUTH))]), dr.SIRT(500, stop=1e-2)
    assert error(dr.PlugAndPlay(inner, lambda x: x, 1)(y, A), inner(y, A)) < 1e-12
    assert len(list(dr.Extrapolated(dr.MLEM(1, stop=1e-2), cycles=100).iterate(Y, A))) < 30


@pytest.mark.parametrize(
    "solver",
    [
        dr.MLEM(40),
        dr.EMS(40),
        *(dr.MAPEM(prior, 40) for prior in PRIORS.values()),
        dr.MAPEM(dr.priors.Gibbs("geman-mcclure", 50.0, 0.3), 40),
        dr.MAPEM(dr.priors.RelativeDifference(300.0), 40),
        *(dr.Extrapolated(base, method, 3, 15) for base in (dr.MLEM(1), dr.EMS(1)) for method in ("mpe", "rre")),
        dr.Extrapolated(dr.MAPEM(PRIORS["log-cosh"], 1), cycles=15),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_no_iteration_lowers_the_objective(solver):
    prior = getattr(getattr(solver, "solver", solver), "prior", lambda x: 0)
    init = 10 * torch.rand(GRID.shape, dtype=torch.float64)
    costs = torch.stack([misfit(x) + prior(x) for x in (init, *solver.iterate(Y, A, init, 0.5))])
    assert costs.diff().max() < 1e-8 and costs[-1] < costs[1]


def test_transmission_reaches_the_maximum():
    prior, blank = dr.priors.Gibbs("huber", 0.3, 0.02), 100 + 50 * torch.rand(A.range_shape, dtype=torch.float64)
    y = torch.poisson(blank * torch.exp(-A(TRUTH / 30)) + 2)

    def cost(x):
        mean = blank.flatten() * torch.exp(-M @ x.flatten() / 30) + 2
        return (mean - y.flatten() * mean.log()).sum() + prior(x / 30)

    assert error(30 * dr.TransmissionML(blank, 300, prior=prior)(y, A, background=2.0), lbfgs(cost)) < 0.01


@pytest.mark.parametrize("nonnegative", [False, True])
def test_total_variation_reaches_the_minimum(nonnegative):
    def cost(x):
        down, right = x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])
        return (M @ x.flatten() - Y.flatten()).square().sum() / 2 + 15 * (down**2 + right**2 + 1e-6).sqrt().sum()

    assert error(dr.LeastSquaresTV(15.0, 600, nonnegative)(Y, A), lbfgs(cost, 0 if nonnegative else None)) < 0.01


class Affine(dr.IterativeSolver):
    """x ← Tx + y."""

    def step(self, x, problem):
        return problem.A(x) + problem.y


@pytest.mark.parametrize("method", ["mpe", "rre"])
def test_extrapolation_is_exact_at_the_minimal_degree(method):
    basis, y = torch.randn(9, 9, dtype=torch.float64), torch.randn(2, 9, dtype=torch.float64)
    T = basis @ torch.diag(basis.new_tensor([0.9, 0.5, -0.3] * 3)) @ basis.inverse()
    limit = torch.linalg.solve(torch.eye(9) - T, y.T).T
    errors = [
        error(dr.Extrapolated(Affine(1), method, order, 1)(y, dr.MatrixOperator(T)), limit) for order in (2, 3, 4)
    ]
    assert errors[0] > 1e-3 and max(errors[1:]) < 1e-9


def test_each_sample_stops_by_itself():
    solver, y = dr.MLEM(500, stop=3e-3), torch.stack([Y, A(torch.ones_like(TRUTH))])
    counts = [len(list(solver.iterate(part, A))) for part in y]
    assert counts[1] < counts[0] < 500
    assert error(solver(y, A), torch.stack([dr.MLEM(n)(part, A) for n, part in zip(counts, y)])) < 1e-12


def test_veklerov_llacer_stops_near_the_least_error():
    grid = dr.Grid((48, 48))
    A, truth = dr.projector(dr.ParallelBeam(64, 69), grid), 3 * dr.phantoms.dutta_2().rasterize(grid)
    y = dr.simulation.poisson_noise(A(truth), seed=0)
    errors = dr.evaluation.history(dr.MLEM(200), y, A, truth=truth).error
    solver = dr.MLEM(200, stop=dr.solvers.VeklerovLlacer())
    assert error(solver(y, A), truth) < 1.15 * errors.min() < 0.7 * errors[-1]
    with pytest.raises(ValueError, match="whole counts"):
        solver(y / 3, A)
