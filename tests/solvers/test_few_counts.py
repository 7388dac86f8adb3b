"""Ordered subsets that are merged where the counts are too few for them."""

import pytest
import torch

import diffrecon as dr
from tests.helpers import dense, error

GRID = dr.Grid((24, 24), 8.0)
A = dr.projector(dr.ParallelBeam(48, 25, 8.0), GRID)
BODY = torch.hypot(*torch.meshgrid(*GRID.coordinates(), indexing="ij")) < 75
WEAK = dr.priors.RelativeDifference(0.01)
SOLVERS = {
    "OSEM": lambda: dr.OSEM(2, 24),
    "relaxed OSEM": lambda: dr.OSEM(2, 24, 1.1, 1.1),
    "MAPOSL": lambda: dr.MAPOSL(WEAK, 2, 24),
    "MAPEM": lambda: dr.MAPEM(WEAK, 2, 24),
    "BSREM": lambda: dr.BSREM(WEAK, 2, 24),
    "SVRG": lambda: dr.SVRG(WEAK, 1, 24),
    "KernelEM": lambda: dr.KernelEM(2, 24, size=3),
    "PlugAndPlay": lambda: dr.PlugAndPlay(dr.OSEM(1, 24), lambda x: x, 2),
    "Extrapolated": lambda: dr.Extrapolated(dr.OSEM(1, 24), order=1, cycles=1),
}


def scans(*totals, A=A):
    mean = A(BODY.double().expand(A.domain_shape))
    return dr.simulation.poisson_noise(torch.stack([total * mean / mean.sum() for total in totals]), seed=0)


def lost(x):
    """The share of the body that is zero."""
    return float((x[..., BODY] == 0).float().mean())


@pytest.mark.parametrize(("total", "subsets"), [(200, 1), (1200, 4), (6000, 24), (1e6, 24)])
def test_merged_subsets_keep_the_number_of_updates(total, subsets):
    M, y = dense(A).view(48, 25, -1), scans(total)[0]
    x = y.sum() / M.sum() * torch.ones(24 * 24).double()
    for k in range(48):
        rows, counts = M[k % subsets :: subsets].flatten(0, 1), y[k % subsets :: subsets].flatten()
        factor = rows.T @ (counts / (rows @ x)).nan_to_num(0, 0) / rows.sum(0)
        x = x * factor.nan_to_num(1)
    assert error(dr.OSEM(2, 24)(y, A).flatten(), x) < 1e-8


@pytest.mark.parametrize("name", SOLVERS)
def test_nothing_is_erased_and_no_sample_depends_on_its_batch(name):
    y, solver, guide = scans(300, 1200, 1e5, 0), SOLVERS[name](), BODY.double()
    x = solver(y, A, guide=guide)
    assert lost(x[:3]) < 0.01 and not x[3].any()
    assert x[:3, BODY].mean(1).tolist() == pytest.approx(y[:3].sum((1, 2)) / A(BODY.double()).sum(), rel=0.25)
    assert all(error(x[k], solver(y[k], A, guide=guide)) < 1e-8 for k in range(3))


def test_an_operator_with_a_batch_and_its_gradients():
    y, gains = scans(300, 1e5), torch.tensor([2.0, 3.0]).double().view(2, 1, 1).requires_grad_()
    apart = torch.stack([dr.OSEM(1, 12)(y[k], gains[k] * A, background=0.01) for k in range(2)])
    wanted = torch.autograd.grad(apart.log1p().sum(), gains)[0]
    for gradient in ("unrolled", "checkpoint"):
        x = dr.OSEM(1, 12, gradient=gradient)(y, gains * A, background=0.01)
        assert error(x, apart) < 1e-10 and error(torch.autograd.grad(x.log1p().sum(), gains)[0], wanted) < 1e-8


@pytest.mark.parametrize("total", [100, 600])
def test_counts_that_were_corrected_bin_by_bin(total):
    factors = 1 + 3 * torch.rand(A.range_shape)
    assert lost(dr.OSEM(2, 24)(factors * scans(total), factors * A)) < 0.01


def test_data_without_noise_keep_their_subsets():
    point, M = torch.zeros(GRID.shape).double(), dense(A).view(48, 25, -1)
    point[7, 15] = 1
    x, y = torch.ones(24 * 24).double(), A(point)
    for k in range(4):
        rows = M[k::4].flatten(0, 1)
        x = x * (rows.T @ (y[k::4].flatten() / (rows @ x)).nan_to_num(0, 0)) / rows.sum(0)
    assert error(dr.OSEM(1, 4)(y, A, torch.ones(GRID.shape)).flatten(), x) < 1e-8


def test_list_mode():
    events = dr.simulation.monte_carlo(BODY.float(), dr.PETScanner(96, 150.0), 300, GRID, seed=0)
    B, y = dr.projector(events, GRID), torch.ones(len(events))
    assert error(dr.OSEM(2, 8)(y, B), dr.MLEM(16)(y, B)) < 1e-5 and lost(dr.OSEM(2, 8)(y, B)) < 0.01


def test_one_short_frame_among_many():
    B = dr.Dynamic(A, dr.Frames([1] + [200] * 7))
    assert lost(dr.OSEM(1, 12)(scans(4e5, A=B), B)[0, 0]) < 0.01


def test_the_coefficients_of_a_basis():
    B = dr.Dynamic(A, dr.Frames([1, 1, 1]), 0.2 + torch.eye(3, 2))
    y = scans(400, 1e5, A=B)
    x = dr.NestedEM(1, 24, 3)(y, B)
    assert lost(x.sum(1)) < 0.01 and error(x[1], dr.NestedEM(1, 24, 3)(y[1], B)) < 1e-8


@pytest.mark.filterwarnings("ignore:MLAA found")
def test_activity_and_attenuation():
    B = dr.projector(dr.PETScanner(48, 150.0, tof=dr.TOF(5, 40.0, 60.0)), GRID, attenuation=0.0096 * BODY)
    y = scans(500, 1e5, A=B)
    x = dr.MLAA(1, 12)(y, B)
    assert lost(x) < 0.01 and all(error(x[k], dr.MLAA(1, 12)(y[k], B)) < 1e-8 for k in range(2))
