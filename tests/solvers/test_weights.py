"""The data's inverse variances, against dense solves."""

import pytest
import torch
from torch.autograd import gradcheck

import diffrecon as dr
from tests.catalog import EVERY_SOLVER, SOLVERS, parallel
from tests.helpers import dense, error

ALL = EVERY_SOLVER | SOLVERS
WEIGHING = [
    *("SIRT", "Landweber", "CGLS", "RRE", "LeastSquaresTV", "FISTA", "ADMM", "PDHG", "PlugAndPlay", "MoDL", "Cascade"),
    *("LearnedPrimalDual", "BackProjection", "LeastSquares", "MinimumVariance"),
]
REFUSING = [
    *("MLEM", "OSEM", "EMS", "MAPEM", "MAPOSL", "BSREM", "SVRG", "KernelEM", "MPE", "PDHG, Poisson", "TransmissionML"),
    *("ART", "MART", "SART", "FBP", "DirectFourier", "FBPUNet", "StandardFrame"),
]
A = dr.projector(dr.ParallelBeam(6, 7), dr.Grid((4, 5)))


@pytest.fixture
def scan():
    """Two samples, with weights of their own of which a fifth are zero."""
    y = A(0.5 + torch.rand(2, 4, 5, dtype=torch.float64))
    return y + 0.3 * torch.randn_like(y), (0.2 + 3 * torch.rand_like(y)) * (torch.rand_like(y) > 0.2)


def caller(name, **options):
    solver, guide = ALL[name](**options).double(), torch.rand(4, 5)
    with torch.no_grad():
        for parameter in solver.parameters():  # a new network adds nothing
            parameter += 0.02 * torch.randn_like(parameter)
    return lambda y, weights: solver(y, A, background=0.1, guide=guide, weights=weights)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("solver", "damping"),
    [
        (dr.CGLS(12), 0),
        (dr.CGLS(12, 2.0), 2),
        (dr.Landweber(150), 0),
        (dr.Extrapolated(dr.Landweber(1), "rre", 6, 4), 0),
        (dr.LeastSquares(), 0),
        (dr.LeastSquaresTV(0.0, 150, balance=2.0), 0),
        (dr.MinimumVariance(0.5, 2.0, iterations=12), 16),
    ],
)
def test_the_weighted_normal_equations(solver, damping, dtype):
    M, y = torch.randn(40, 6, dtype=dtype), torch.randn(40, dtype=dtype)
    weights = (0.2 + 3 * torch.rand(40).double()) * (torch.arange(40) % 5 > 0)
    wanted = torch.linalg.solve(M.mH * weights @ M + damping * torch.eye(6), M.mH @ (weights * (y - 0.1)))
    assert error(solver(y, dr.MatrixOperator(M), background=0.1, weights=weights), wanted) < 1e-6


def test_sirt_and_the_back_projection_follow_their_formulas(scan):
    M, (y, weights) = dense(A), (t[0].flatten() for t in scan)
    back, lengths = M.T @ (weights * y), M.sum(1).clamp_min(1e-9)
    wanted = back * back.square().sum() / (weights * (M @ back).square()).sum()
    assert error(dr.BackProjection()(scan[0][0], A, weights=scan[1][0]).flatten(), wanted) < 1e-10
    wanted = M.T @ (weights * y / lengths) / (M.T @ weights)
    assert error(dr.SIRT(1)(scan[0][0], A, weights=scan[1][0]).flatten(), wanted) < 1e-10


@pytest.mark.parametrize("name", WEIGHING)
def test_a_datum_without_weight_may_be_anything_and_samples_stay_apart(name, scan):
    (y, weights), call = scan, caller(name)
    x = call(y, weights)
    for anything in (1e6, torch.nan):
        assert error(call(y.where(weights > 0, anything), weights), x) < 1e-10
    assert error(call(y[1], weights * torch.tensor([1e4, 1]).view(2, 1, 1))[1], x[1]) < 1e-7
    assert error(call(y[1], weights[1]), x[1]) < 1e-7
    assert call(y, 0.0).isfinite().all()


@pytest.mark.parametrize("name", WEIGHING)
def test_gradients_reach_the_weights(name, scan):
    (y, weights), call = scan, caller(name)
    weights = (weights + 0.1).requires_grad_()
    assert gradcheck(lambda weights: call(y, weights), weights, fast_mode=True, eps=1e-7)
    weights = scan[1].requires_grad_()
    assert torch.autograd.grad(call(y, weights).square().sum(), weights)[0].isfinite().all()


@pytest.mark.parametrize("shape", [(6, 4), (4, 6)])
def test_the_gradient_of_a_complex_inverse_that_is_cut_off(shape):
    M, y = dr.MatrixOperator(torch.randn(shape, dtype=torch.complex128)), torch.randn(shape[0], dtype=torch.complex128)
    weights = torch.linspace(0.1, 2, len(y), dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda weights: dr.LeastSquares(0.5)(y, M, weights=weights), weights)


@pytest.mark.parametrize("name", ["CGLS", "SIRT", "FISTA", "ADMM", "PDHG"])
def test_checkpoints_give_the_weights_their_gradient(name, scan):
    y, weights, found = scan[0], scan[1].requires_grad_(), []
    for gradient in ("unrolled", "checkpoint"):
        found += torch.autograd.grad(ALL[name](gradient=gradient)(y, A, weights=weights).sin().sum(), weights)
    assert error(*found) < 1e-6


@pytest.mark.parametrize("shape", [(), (7,), (6, 1), (2, 1, 1)])
def test_weights_broadcast_also_in_subsets(shape, scan):
    weights, call = 0.5 + torch.rand(shape), caller("PDHG")
    assert error(call(scan[0], weights.numpy()), call(scan[0], weights.expand(2, 6, 7))) < 1e-10


def test_the_history_weighs_its_records(scan):
    y, weights = scan[0][0], scan[1][0]
    run = dr.evaluation.history(dr.CGLS(2), y, A, weights=weights)
    misfit = (weights * (A(run.image) - y) ** 2).sum()
    assert error(run.objective[-1], misfit / 2) < 1e-10
    assert error(run.residual[-1] ** 2, misfit / (weights * y**2).sum()) < 1e-10


@pytest.mark.parametrize(
    "build",
    [
        *(ALL[name] for name in REFUSING),
        lambda: dr.PlugAndPlay(dr.OSEM(1, 2), torch.relu, 1),
        lambda: dr.learning.Cascade(dr.Landweber(1), 1, [2], first=dr.FBP()),
    ],
)
def test_the_other_solvers_refuse(build):
    with pytest.raises(ValueError, match=r"cannot use weights; .* CGLS"):
        build()(torch.ones(12, 17), parallel(), weights=2.0)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-1.0, "weights must not be negative"),
        (torch.inf, "weights must be finite"),
        (torch.ones(7, 6), "weights must broadcast"),
        (torch.ones(3, 6, 7), "weights must broadcast"),
        (torch.ones(7) * 1j, "weights must be real"),
    ],
)
def test_bad_weights(weights, message, scan):
    with pytest.raises(ValueError, match=message):
        dr.CGLS(1)(scan[0], A, weights=weights)


def test_a_datum_with_weight_must_be_finite():
    with pytest.raises(ValueError, match="y must be finite"):
        dr.CGLS(1)(torch.full((6, 7), torch.nan), A, weights=1.0)
