import pytest
import scipy.stats
import torch
from torch.autograd import gradcheck, gradgradcheck

import diffrecon as dr
from diffrecon.geometry import live_tubes
from tests.catalog import SCANNER, TOF, VOLUME, listmode, mu
from tests.helpers import error


def chi_square(counts, expected):
    """The p-value, over the bins that expect enough counts."""
    used = expected > 20
    return scipy.stats.chi2.sf(float(((counts - expected) ** 2 / expected)[used].sum()), int(used.sum()))


def cylinder(radius, length=None):
    shape = (
        dr.phantoms.Cylinder((6, -4, 0), (radius, radius, length)) if length else dr.phantoms.Ellipse((6, -4), radius)
    )
    return dr.phantoms.Phantom([shape], unit=1)


@pytest.mark.parametrize("detectors", [3, 4, 5, 6, 7, 9, 30, 33])
def test_a_sinogram_holds_each_pair_once_and_each_pixel_sums_to_one(detectors):
    scanner, grid = dr.PETScanner(detectors, 10.0), dr.Grid((15, 12), (1.5, 1.9))
    pairs = torch.stack(scanner.detector_pairs(), -1)[live_tubes(scanner)].sort().values
    assert len(pairs) == len(pairs.unique(dim=0)) == detectors * (detectors - 1) // 2
    inside = torch.hypot(*torch.meshgrid(*grid.coordinates(), indexing="ij")) < 10
    assert error(dr.projector(scanner, grid, "angle-of-view").sensitivity(), inside.float()) < 1e-6


@pytest.mark.parametrize("options", [{"detectors": 64}, {"detectors": 37, "clockwise": True, "gaps": [3, 4]}])
def test_monte_carlo_agrees_with_the_angle_of_view(options):
    scanner, grid = dr.PETScanner(radius=50.0, **options), dr.Grid((32, 36), 2.0)
    x = dr.phantoms.random_shapes(seed=1).rasterize(grid)
    counts = dr.simulation.monte_carlo(x, scanner, 2_000_000, grid, seed=0).histogram()
    expected = dr.projector(scanner, grid, "angle-of-view")(2e6 * x / x.sum())
    assert chi_square(counts, expected) > 0.001 > chi_square(counts, 1.01 * expected)


def test_the_estimated_matrix_is_the_angle_of_view():
    scanner, grid = dr.PETScanner(16, 10.0), dr.Grid((5, 6), 2.0)
    estimate = dr.simulation.probability_matrix(scanner, grid, 50_000, seed=0).to_dense()
    assert error(estimate, dr.projector(scanner, grid, "angle-of-view").to_sparse().to_dense()) < 0.04


def test_monte_carlo_agrees_with_the_rays_in_3d_with_time_of_flight():
    scanner = dr.PETScanner(60, 60.0, 6, 8.0, span=3, tof=dr.TOF(5, 15.0, 20.0), clockwise=True)
    grid = dr.Grid((24, 40, 40), 2.0)
    x = dr.GaussianBlur(grid, 22.0)(dr.phantoms.Phantom([dr.phantoms.Ellipsoid((9, -6, 3), 9)], 1).rasterize(grid))
    counts = dr.simulation.monte_carlo(x, scanner, 4_000_000, grid, seed=0).histogram()
    expected = dr.projector(scanner, grid, normalization=scanner.efficiency())(4e6 * x / x.sum() / 8)
    assert float(counts.sum()) == pytest.approx(float(expected.sum()), rel=0.02)
    noise = error(torch.poisson(expected), expected)
    assert error(counts, expected) < 1.1 * noise < error(counts.flip(-1), expected) / 2


@pytest.mark.parametrize("tof", [None, dr.TOF(5, 20.0, 25.0)])
def test_rays_match_exact_integrals(tof):
    scanner, grid = (
        dr.PETScanner(40, 70.0, 4, 12.0, span=3, tof=tof, gaps=[7]),
        dr.Grid((120, 150, 170), (0.45, 0.55, 0.5)),
    )
    shapes = [dr.phantoms.Ellipsoid((5, -8, 3), (35, 25, 18), 0.4), dr.phantoms.Box((-9, 9, -5), (14, 9, 8), 1.0)]
    phantom = dr.phantoms.Phantom(shapes, unit=1)
    assert error(dr.projector(scanner, grid)(phantom.rasterize(grid, 2)), phantom.project(scanner)) < 0.015


def test_tof_bins_sum_to_the_plain_projection():
    x = torch.rand(VOLUME.shape, dtype=torch.float64)
    assert error(dr.projector(SCANNER, VOLUME)(x).sum(-1), dr.projector(SCANNER.replace(tof=None), VOLUME)(x)) < 1e-12


@pytest.mark.parametrize("tof", [None, TOF])
@pytest.mark.parametrize("physics", [False, True])
@pytest.mark.parametrize("rings", [1, 3])
def test_list_mode_and_sinogram_give_the_same_image(tof, physics, rings):
    scanner = SCANNER.replace(tof=tof, rings=rings, max_ring_difference=None)
    grid = VOLUME if rings > 1 else dr.Grid((7, 8), 4.0)
    events = dr.simulation.monte_carlo(torch.rand(grid.shape), scanner, 5000, grid, seed=0)
    options = {"attenuation": mu(grid), "normalization": 0.5 + torch.rand(scanner.shape), "resolution": 4.0}
    options, randoms = options if physics else {}, 0.1 + torch.rand(scanner.shape)
    A, B = dr.projector(events, grid, **options), dr.projector(scanner, grid, **options)
    ones, counts = torch.ones(len(events), dtype=torch.float64), events.histogram().double()
    for solver in (dr.MLEM(5), dr.EMS(3), dr.MAPOSL(dr.priors.Gibbs("huber", 0.1), 3)):
        assert error(solver(ones, A, background=events.sample(randoms)), solver(counts, B, background=randoms)) < 1e-5
    assert error(dr.OSEM(1, 3)(ones, A), dr.MLEM(3)(counts, B)) < 0.3


def test_large_scanners_are_projected_in_chunks(monkeypatch):
    x, whole = torch.rand(VOLUME.shape), dr.projector(SCANNER, VOLUME)
    expected = whole.H(whole(x))
    monkeypatch.setattr("diffrecon.operators.rays.rays_3d._CHUNK", 700)
    monkeypatch.setattr("diffrecon.operators.rays.rays_3d._KEPT", 1000)
    monkeypatch.setattr("diffrecon.geometry._tables.PIECE", 100)
    A = dr.projector(SCANNER, VOLUME)
    assert error(A.H(A(x)), expected) < 1e-6


@pytest.mark.parametrize("geometry", [SCANNER, listmode().geometry], ids=["sinogram", "list mode"])
def test_gradients_reach_the_model_through_a_solver(geometry):
    y = torch.rand(2, *geometry.shape, dtype=torch.float64)

    def reconstruct(attenuation, normalization, resolution):
        return dr.OSEM(1, 2)(
            y, dr.projector(geometry, VOLUME, None, attenuation, normalization=normalization, resolution=resolution)
        )

    inputs = torch.stack([mu(VOLUME), mu(VOLUME) / 2]), 1 + torch.rand(7, 1, 13, 1), torch.tensor(6.0)
    inputs = [t.double().requires_grad_() for t in inputs]
    assert gradcheck(reconstruct, inputs, fast_mode=True)
    assert gradgradcheck(reconstruct, inputs, fast_mode=True)


@pytest.mark.parametrize("model", ["angle-of-view", "joseph"])
def test_an_attenuated_cylinder_comes_back_flat(model):
    scanner, grid = dr.PETScanner(128, 200.0), dr.Grid((64, 64), 4.0)
    attenuation = 0.0096 * cylinder(100).rasterize(grid)
    counts = dr.simulation.monte_carlo(cylinder(100), scanner, 4_000_000, grid, attenuation, seed=0).histogram()
    normalization = scanner.efficiency() / 16 if model == "joseph" else None
    A = dr.projector(scanner, grid, model, attenuation, normalization=normalization)
    for solver in (dr.MLEM(40), dr.FBP("hann")):
        x = solver(counts, A) / (4e6 * 16 / (torch.pi * 100**2))
        for radius in (25, 45, 65, 85):
            band = (cylinder(radius).rasterize(grid) - cylinder(radius - 20).rasterize(grid)) > 0.5
            assert float(x[band].mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    "options", [{}, {"detectors": 201, "clockwise": True}, {"gaps": range(0, 200, 9), "tof": TOF, "bins": 120}]
)
def test_fbp_of_a_ring(options):
    scanner, grid = dr.PETScanner(**{"detectors": 200, "radius": 60.0} | options), dr.Grid((64, 72), 1.1)
    phantom = dr.phantoms.random_ellipses(seed=4)
    x = dr.FBP()(phantom.project(scanner, grid), dr.projector(scanner, grid))
    assert error(x, phantom.rasterize(grid)) < (0.12 if scanner.gaps else 0.08)  # a fifth of its bins are interpolated


@pytest.mark.parametrize(("span", "widest"), [(1, 0), (3, 1), (1, 3), (3, 4)])
def test_fbp_of_many_rings(span, widest):
    scanner, grid = dr.PETScanner(120, 100.0, 12, 4.0, span, widest), dr.Grid((12, 40, 40), (4.0, 2.5, 2.5))
    phantom = dr.phantoms.Phantom([dr.phantoms.Ellipsoid((8, -5, 4), (30, 22, 16))], unit=1)
    assert error(dr.FBP()(phantom.project(scanner), dr.projector(scanner, grid)), phantom.rasterize(grid)) < 0.17


def test_the_mmr_has_its_known_planes():
    mmr = dr.PETScanner(504, 335.0, 64, 4.0625, max_ring_difference=60, bins=344)
    assert mmr.shape == (252, 4084, 344) and mmr.replace(span=11).shape[1] == 837
    assert mmr.replace(span=3, max_ring_difference=1).shape[1] == 127


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: dr.ListMode(SCANNER, [[0, 1, 0, 8, 0], [3, 1, 0, 8, 0]]),
            r"event 1, \[3, 1.* first ring must be 0 to 2",
        ),
        (lambda: dr.ListMode(SCANNER, [[0, 4, 0, 8, 0]]), "outside the scanner: no bin"),
        (lambda: dr.ListMode(SCANNER, [[0, 1, 0, 8]]), r"shape \(n, 5\)"),
        (lambda: dr.projector(SCANNER, VOLUME, attenuation=torch.zeros(5, 8, 7)), r"attenuation .* got \(5, 8, 7\)"),
        (lambda: dr.projector(SCANNER, VOLUME, attenuation=dr.Image(mu(VOLUME), dr.Grid((5, 7, 8)))), "resample"),
        (lambda: dr.projector(SCANNER, VOLUME, attenuation=0.096), "per cm, divide by 10"),
        (lambda: dr.projector(SCANNER, VOLUME, attenuation=mu(VOLUME) - 1000), "Hounsfield"),
        (lambda: dr.projector(SCANNER, VOLUME, "angle-of-view"), "needs one PET ring"),
        (lambda: (torch.rand(listmode().range_shape) * listmode()).sensitivity(), "normalization="),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
