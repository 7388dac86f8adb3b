"""Shifted detectors, missing views, large objects and few counts, against closed forms."""

import warnings

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.io.drawn_scans import error_inside, integrals

DISCS = [(0, 0, 44, 1), (15, 10, 9, 0.5), (-18, -8, 6, -0.5)]


def scan_of(degrees, bins, offset, fan, discs=DISCS):
    angles = np.deg2rad(degrees)
    beam = (
        dr.FanBeam(angles, bins, 1.5, fan, 1.5 * fan, 1.5 * offset) if fan else dr.ParallelBeam(angles, bins, 1, offset)
    )
    return dr.Scan(integrals(degrees, bins, offset, discs, fan), beam, beam.default_grid())


@pytest.mark.filterwarnings("ignore:.*needs every line")
@pytest.mark.parametrize("solver", [dr.FBP(), dr.DirectFourier()])
@pytest.mark.parametrize("fan", [None, 200])
@pytest.mark.parametrize(("arc", "offset"), [(360, 20), (349, -20), (342, 20)])
def test_half_acquisition_on_its_default_grid(solver, fan, arc, offset):
    scan = scan_of(np.arange(0, arc, 0.5), 64, offset, fan)
    assert min(scan.grid.extent) >= 100 and error_inside(solver(scan.data, scan.projector()), DISCS) < 0.03


def test_a_short_turn_stays_exact_where_opposite_rays_make_up_for_it():
    discs = [(3, 2, 14, 1), (8, 3, 4, 1)]
    short, whole = (scan_of(np.arange(0, arc, 0.5), 96, 10, 200, discs) for arc in (310, 360))
    with pytest.warns(UserWarning, match="needs every line"):
        errors = [error_inside(dr.FBP()(scan.data, scan.projector()), discs) for scan in (short, whole)]
    assert errors[0] < 1.05 * errors[1] < 0.025


@pytest.mark.parametrize("solver", [dr.FBP(), dr.DirectFourier()])
@pytest.mark.parametrize(
    ("arc", "bins", "offset", "fan", "message"),
    [
        (120, 100, 0, None, "cover 120° miss 33%"),
        (180, 100, 0, 200, "needs every line"),
        (360, 64, 40, None, "off the detector"),
    ],
)
def test_an_analytic_method_says_what_the_scan_lacks(solver, arc, bins, offset, fan, message):
    scan = scan_of(np.arange(arc, dtype=float), bins, offset, fan)
    with pytest.raises(ValueError, match=message) if offset else pytest.warns(UserWarning, match=message):
        solver(scan.data, scan.projector())


@pytest.mark.parametrize("solver", [dr.FBP(), dr.DirectFourier()])
@pytest.mark.parametrize(("bins", "offset", "fan"), [(60, 0, None), (60, 2, 200), (40, 12, None), (120, 0, 200)])
def test_truncated_views_are_extended(solver, bins, offset, fan):
    scan = scan_of(np.arange(360.0), bins, offset, fan, DISCS[:1])
    with warnings.catch_warnings(action="error"):
        assert error_inside(solver(scan.data, scan.projector()), DISCS[:1], 27) < 0.02


@pytest.mark.parametrize("method", ["fbp", "cgls", "sirt", "osem"])
def test_the_command_removes_the_rim_of_an_interior_scan(run, method):
    np.save("scan.npy", integrals(np.arange(0, 180, 2.0), 60, 0, DISCS[:1]))
    said = run("reconstruct", "scan.npy", "--method", method, "-o", "x.npy").stderr
    assert "truncated" in said and np.load("x.npy").shape == (60, 60)
    assert error_inside(np.load("x.npy"), DISCS[:1], 28) < 0.05


@pytest.mark.parametrize(("method", "pitch"), [("cgls", 0), ("tv", 0), ("osem", 0), ("cgls", 10)])
def test_a_long_rod_does_not_pile_into_the_end_slices(run, tmp_path, method, pitch):
    np.save("scan.npy", integrals(np.arange(0, 360, 6.0), 32, 0, [(1, 0, 11, 1)], 70, 20))
    (tmp_path / "cone.yaml").write_text(f"spacing: 1.5\nsource_to_origin: 70\nsource_to_detector: 105\npitch: {pitch}")
    run("reconstruct", "scan.npy", "--geometry", "cone.yaml", "--method", method, "-o", "x.npy")
    cores = np.load("x.npy")[:, 10:22, 11:23]
    assert len(cores) == 20 + pitch and cores.max() < 1.3 and cores.mean((1, 2))[2:-2].min() > 0.8


def test_a_region_of_interest_is_not_filled_by_what_lies_around_it():
    scan = scan_of(np.arange(0, 180, 2.0), 100, 0, None)
    assert scan.object_grid() == scan.grid
    scan.grid = dr.Grid((70, 70))
    assert 88 <= scan.object_grid().shape[0] <= 92


def test_the_default_grid_holds_what_a_raised_panel_sees():
    cone = dr.ConeBeam(60, (32, 32), 1.5, 200, 300, offset=(-24, 0))
    ball = dr.phantoms.Phantom([dr.phantoms.Ellipsoid((0, 0, 16), (14, 14, 14))], unit=1)
    x = dr.FBP()(ball.project(cone), dr.projector(cone, cone.default_grid()))
    assert float(x.sum()) == pytest.approx(4 / 3 * np.pi * 14**3, rel=0.03)


@pytest.mark.parametrize("size", [4.8, 3.6, 2.4, 1.6])
def test_spect_counts_a_fine_voxel_once_and_blurs_it_alike(size):
    camera, n = dr.SPECTCamera(20, (8, 32), 4.8, 150, dr.Collimator(0.0, 6.0)), round(32 * 4.8 / size)
    A, x = dr.projector(camera, dr.Grid((8, n, n), (4.8, size, size))), torch.zeros(8, n, n)
    x[4, n // 2 + 3, n // 2 + 5] = 1
    views, t = A(x).sum(1) * 4.8 / size**2, 4.8 * torch.arange(32)
    assert (views.sum(1) - 1).abs().max() < 0.2 and float(views.sum(1).mean()) == pytest.approx(1, abs=0.03)
    shares = views / views.sum(1, keepdim=True)
    assert float(((shares * t**2).sum(1) - (shares * t).sum(1) ** 2).mean().sqrt()) == pytest.approx(6, rel=0.04)
    A.check()


@pytest.mark.parametrize("scale", [1, 0.37])
@pytest.mark.parametrize("peak", [0.1, 0.5, 50])
def test_default_subsets_leave_no_holes_and_too_many_are_merged(peak, scale):
    grid, camera = dr.Grid((2, 32, 32), 8.0), dr.SPECTCamera(96, (2, 32), 8.0, 200)
    body, A = torch.hypot(*torch.meshgrid(*grid.coordinates()[1:], indexing="ij")) < 100, dr.projector(camera, grid)
    mean = A(body.float().expand(2, -1, -1))
    y = scale * torch.poisson(peak * mean / mean.max())
    solver = dr.default_solver(dr.Scan(y, camera, grid, "spect"))
    with warnings.catch_warnings(action="error"):
        assert (solver(y, A)[:, body] == 0).float().mean() < 0.01 and solver.iterations * solver.subsets >= 36
        assert peak < 50 or solver.subsets == 12
    if peak < 1:
        assert (dr.OSEM(2, 32)(y, A)[:, body] == 0).float().mean() < 0.01


@pytest.mark.parametrize(("gamma", "epsilon", "unit"), [(2, 0, 1), (0, 0, 1), (2, 1e-30, 1e-5), (0, 0, 1e6)])
def test_the_relative_difference_prior_trains_at_every_setting(gamma, epsilon, unit):
    grid = dr.Grid((24, 24))
    A, truth = dr.projector(dr.ParallelBeam(30, 35), grid), 5 * dr.phantoms.shepp_logan().rasterize(grid)
    y, slopes = unit * torch.poisson(A(truth)), []
    for dtype in (torch.float32, torch.float64):
        weight = torch.nn.Parameter(torch.tensor(0.1, dtype=dtype))
        x = dr.BSREM(dr.priors.RelativeDifference(weight, gamma, epsilon), 10, 5)(y.to(dtype), A)
        slopes.append(float(torch.autograd.grad((x / unit - truth).square().mean(), weight)[0]))
    assert slopes[0] == pytest.approx(slopes[1], rel=0.02)


def test_subsets_follow_the_poorer_frames():
    grid, beam = dr.Grid((32, 32)), dr.ParallelBeam(96, 32)
    A, body = dr.projector(beam, grid), torch.hypot(*torch.meshgrid(*grid.coordinates(), indexing="ij")) < 12
    mean = A(body.float())
    y = torch.poisson(torch.tensor([3e2, 1e3, 1e4, 1e5]).view(4, 1, 1) * mean / mean.sum())
    assert (dr.default_solver(dr.Scan(y, beam, grid, "pet"))(y, A)[:, body] > 0).all()
    assert (dr.OSEM(2, 16)(y, A)[:, body] == 0).float().mean() < 0.01


@pytest.mark.parametrize("flags", ["", "--slab 4", "--method cgls", "--method cgls --slab 4"])
def test_a_holder_that_is_too_wide_in_a_few_slices(run, flags):
    degrees = np.arange(0, 180, 2.0)
    rows = [integrals(degrees, 48, 0, [(1, 0, 34 if row < 2 else 15, 1)]) for row in range(24)]
    np.save("scan.npy", np.stack(rows, 1))
    run("reconstruct", "scan.npy", *flags.split(), "-o", "x.npy")
    assert error_inside(np.load("x.npy")[0], [(1, 0, 34, 1)], 22) < 0.05


def test_sparse_uneven_views_keep_the_image_s_total():
    scan = scan_of(np.rad2deg(np.arange(12.0)), 100, 0, None, DISCS[:1])
    assert float(dr.FBP()(scan.data, scan.projector())[30:70, 30:70].mean()) == pytest.approx(1, abs=0.02)
