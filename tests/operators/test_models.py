"""The image models, against quadrature of the functions that they stand for."""

import pytest
import torch
from torch.nn.functional import grid_sample, pad

import diffrecon as dr
from tests.catalog import ANGLES, GRID
from tests.helpers import error

BEAMS = [dr.ParallelBeam(ANGLES, 17, 0.8, 0.37), dr.FanBeam(ANGLES, 19, 1.7, 30, 55, -0.6), dr.PETScanner(23, 14.0)]


def integrate(fine, geometry):
    points, directions = geometry.rays()
    points = points - (points * directions).sum(-1, keepdim=True) * directions
    along = torch.linspace(-12, 12, 6001, dtype=torch.float64)[:, None]
    where = (points[..., None, :] + along * directions[..., None, :]) / (points.new_tensor(GRID.extent[::-1]) / 2)
    values = grid_sample(
        fine[None, None], (where * where.new_tensor([1, -1])).flatten(0, 1)[None], "nearest", align_corners=False
    )
    return values.sum(-1).view(geometry.shape) * 24 / 6000 * (1 if geometry._gains() is None else geometry._gains())


@pytest.mark.parametrize("geometry", BEAMS)
@pytest.mark.parametrize("model", ["pixel", "bilinear", "biquadratic", "blob"])
def test_rows_integrate_the_basis(model, geometry):
    A, x = dr.projector(geometry, GRID, model), pad(torch.randn(7, 10, dtype=torch.float64), (2, 2, 2, 2))
    assert error(A(x), integrate(A.to_image(x, 101), geometry)) < 0.01


@pytest.mark.parametrize(("build", "limit"), [(dr.ParallelBeam, 1e-4), (lambda *a: dr.FanBeam(*a, 60, 110), 5e-3)])
def test_a_strip_is_the_mean_of_its_rays(build, limit):
    x = torch.rand(GRID.shape, dtype=torch.float64)
    rays = dr.projector(build(ANGLES + 0.05, 15 * 100, 0.013), GRID, "pixel")(x).view(12, 15, 100).mean(-1)
    assert error(dr.projector(build(ANGLES + 0.05, 15, 1.3), GRID, "strip")(x), rays) < limit


def test_a_ring_of_strips_is_close_to_its_rays():
    grid, ring = dr.Grid((32, 32)), dr.PETScanner(96, 30.0)
    x = dr.GaussianBlur(grid, 5.0)(dr.phantoms.dutta_2().rasterize(grid))
    assert error(dr.projector(ring, grid, "strip")(x), dr.projector(ring, grid)(x)) < 0.03


def test_biquadratics_reproduce_a_quadratic():
    A, node = dr.projector(dr.ParallelBeam(4, 9), dr.Grid((7, 7)), "biquadratic"), torch.arange(7.0)
    fine = (torch.arange(21.0) - 1) / 3
    assert error(A.to_image(node[:, None] ** 2 * node, 3)[1:-1, 1:-1], (fine[:, None] ** 2 * fine)[1:-1, 1:-1]) < 1e-6


def test_equal_blobs_are_flat():
    A = dr.projector(dr.ParallelBeam(4, 9), dr.Grid((9, 9)), "blob")
    assert (A.to_image(torch.ones(9, 9), 4)[8:-8, 8:-8] - 1).abs().max() < 1e-3


def test_a_matrix_beyond_memory_is_refused(monkeypatch):
    monkeypatch.setenv("DIFFRECON_MAX_GIB", "2")
    with pytest.raises(ValueError, match=r"GiB.*model='joseph'"):
        dr.projector(dr.ParallelBeam(720, 725), dr.Grid((512, 512)), "bilinear")
