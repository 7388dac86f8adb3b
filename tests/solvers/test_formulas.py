"""Each solver against its formula, written out on a dense matrix."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.sparse.linalg import lsqr

import diffrecon as dr
from tests.catalog import fan
from tests.helpers import dense, error

A = fan()
M = dense(A).numpy()
RANDOM = np.random.default_rng(0)
B = 0.3
Y = RANDOM.poisson(M @ RANDOM.uniform(1, 9, M.shape[1]) + B).astype(float)
X0 = RANDOM.uniform(1, 2, M.shape[1])
ROWS = np.arange(len(M)).reshape(A.range_shape)


def solve(solver):
    return solver(Y.reshape(A.range_shape), A, init=X0.reshape(A.domain_shape), background=B).flatten()


def em(x, rows=slice(None), gradient=0):
    m = M[rows]
    return x * (m.T @ (Y[rows] / (m @ x + B))) / (m.sum(0) + gradient)


def test_mlem():
    assert error(solve(dr.MLEM(3)), em(em(em(X0)))) < 1e-12


def test_osem():
    x = X0
    for k in (0, 1, 0, 1):
        x = em(x, ROWS[k::2].ravel())
    assert error(solve(dr.OSEM(2, 2)), x) < 1e-12


def test_ems():
    def step(x):
        change = em(x) - x
        longest = 0.999 / max((-change / x).max(), 1e-4)

        def cost(mu):
            return (M @ (x + mu * change)).sum() - Y @ np.log(M @ (x + mu * change) + B)

        return x + minimize_scalar(cost, bounds=(1, longest), options={"xatol": 1e-9}).x * change

    assert error(solve(dr.EMS(3)), step(step(step(X0)))) < 1e-5


def test_map_osl():
    x = X0
    for _ in range(3):
        padded = np.pad(x.reshape(A.domain_shape), 1, "edge")
        others = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
        x = em(x, gradient=0.2 / 0.7 * sum(np.tanh((x - other.ravel()) / 0.7) for other in others))
    assert error(solve(dr.MAPOSL(dr.priors.Gibbs("log-cosh", 0.2, 0.7, neighbors=4, spacing=1.0), 3)), x) < 1e-12


@pytest.mark.parametrize("operator", [A, fan(backend="torch"), dr.MatrixOperator(M, A.domain_shape, A.range_shape)])
def test_art(operator):
    x = X0
    for row, y in [*zip(M, Y)] * 2:
        x = x + (0.7 * (y - B - row @ x) / (row @ row) * row if row.any() else 0)
    result = dr.ART(2, 0.7)(Y.reshape(A.range_shape), operator, X0.reshape(A.domain_shape), B)
    assert error(result.flatten(), x) < 1e-10


def test_mlem_conserves_the_counts():
    y = A(torch.rand(A.domain_shape, dtype=torch.float64))
    assert float((A.sensitivity(y.dtype) * dr.MLEM(2)(y, A)).sum()) == pytest.approx(float(y.sum()))


def test_relaxed_mlem_and_its_cap():
    assert error(solve(dr.MLEM(1, 1.5)), X0 + 1.5 * (em(X0) - X0)) < 1e-12
    assert solve(dr.MLEM(4, 50.0)).min() > 0


def sirt(x, rows=slice(None)):
    m = M[rows]
    return x + 0.7 * m.T @ ((Y[rows] - B - m @ x) / np.maximum(m.sum(1), 1e-300) * m.any(1)) / np.maximum(
        m.sum(0), 1e-300
    )


def test_sirt():
    assert error(solve(dr.SIRT(2, 0.7)), sirt(sirt(X0))) < 1e-12


def test_sart():
    x = X0
    for rows in [*ROWS] * 2:
        x = sirt(x, rows)
    assert error(solve(dr.SART(2, 0.7)), x) < 1e-12


def test_mart():
    x = X0
    for row, y in [*zip(M, Y)] * 2:
        x = x * (max(y - B, 1e-6 * Y.max()) / (row @ x)) ** (0.3 * row / row.max()) if row.any() else x
    assert error(solve(dr.MART(2, 0.3)), x) < 1e-10
    learning = torch.nn.Parameter(torch.ones((), dtype=torch.float64)) * A
    assert error(dr.MART(2, 0.3)(Y.reshape(ROWS.shape), learning, X0.reshape(A.domain_shape), B).flatten(), x) < 1e-10


def test_cgls():
    assert error(solve(dr.CGLS(5)), lsqr(M, Y - B, x0=X0, iter_lim=5)[0]) < 1e-9
    assert error(solve(dr.CGLS(500, 0.5)), np.linalg.solve(M.T @ M + 0.5 * np.eye(len(X0)), M.T @ (Y - B))) < 1e-10


@pytest.mark.parametrize(("unit", "gain"), [(1e-25, 1), (1e16, 1), (1e-13, 1e-9), (1e10, 1e12)])
def test_cgls_in_any_unit(unit, gain):
    x = dr.CGLS(4, 0.5 * gain**2)(torch.tensor(unit * Y.reshape(A.range_shape)).float(), gain * A)
    assert error(x.flatten().double() * gain / unit, lsqr(M, Y, 0.5**0.5, iter_lim=4)[0]) < 1e-4


def test_least_squares_with_a_deficient_rank():
    few = A.subset(slice(4))
    expected = np.linalg.lstsq(M[:76], Y[:76])[0]
    assert error(dr.LeastSquares()(Y[:76].reshape(4, 19), few).flatten(), expected) < 1e-8
    huge = dr.projector(dr.ParallelBeam(360, 363), dr.Grid((256, 256)))
    with pytest.raises(ValueError, match="CGLS"):
        dr.LeastSquares()(torch.ones(360, 363), huge)


@pytest.mark.parametrize("correlated", [False, True])
def test_minimum_variance(correlated):
    sigma, noise = 2 * dr.GaussianBlur(A.grid, 2.0) if correlated else X0.reshape(A.domain_shape), np.sqrt(Y + 1)
    S = dense(sigma).numpy() if correlated else np.diag(X0)
    C = S @ S.T
    expected = 3 + C @ M.T @ np.linalg.solve(M @ C @ M.T + np.diag(noise**2), Y - B - 3 * M.sum(1))
    x = dr.MinimumVariance(sigma, noise.reshape(ROWS.shape), 3.0)(Y.reshape(A.range_shape), A, background=B)
    assert error(x.flatten(), expected) < 1e-8


@pytest.mark.parametrize("order", ["random", "spread"])
def test_every_order_visits_each_ray_once(order):
    y = torch.rand(30, dtype=torch.float64) - 0.5
    identity = dr.MatrixOperator(torch.eye(30), (30,), (10, 3))
    assert error(dr.ART(1, 0.5, order, nonnegative=True)(y.view(10, 3), identity), y.relu() / 2) < 1e-12
