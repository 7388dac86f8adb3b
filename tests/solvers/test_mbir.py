"""``MBIR``: the limit that it reaches, how soon, and what ``reconstruct`` makes of it."""

import pytest
import torch

import diffrecon as dr
from tests.helpers import error

GRID, BEAM = dr.Grid((48, 48), 4.0), dr.ParallelBeam(80, 69, 4.0)
PHANTOM = dr.phantoms.dutta_2()
TRUTH = 0.02 * PHANTOM.rasterize(GRID)


def counts(A, truth, blank, background=0.0):
    return dr.simulation.poisson_noise(blank * torch.exp(-A(truth)) + background, seed=0)


@pytest.mark.parametrize("background", [None, 5.0])
def test_subsets_reach_the_minimum_that_a_general_optimiser_finds(background):
    grid = dr.Grid((12, 12), 16.0)
    A, prior = dr.projector(dr.ParallelBeam(40, 17, 16.0), grid).double(), dr.priors.Gibbs("huber", 0.5, 0.002)
    blank = 200 * (0.5 + torch.rand(17, dtype=torch.float64))
    y = counts(A, 0.02 * PHANTOM.rasterize(grid).double(), blank, background or 0)
    roots = torch.full(grid.shape, 0.1, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([roots], max_iter=600, tolerance_change=0, line_search_fn="strong_wolfe")

    def cost():
        optimiser.zero_grad()
        mean = blank * torch.exp(-A(roots**2)) + (background or 0)
        (total := (mean - y * mean.log()).sum() + prior(roots**2)).backward()
        return total

    optimiser.step(cost)
    assert error(dr.MBIR(blank, 50, 4, prior)(y, A, background=background), roots.detach() ** 2) < 1e-3


def test_it_comes_closer_to_the_limit_than_plain_subsets_do_in_thrice_the_passes():
    A, prior = dr.projector(BEAM, GRID), dr.priors.Gibbs("huber", 0.2, 0.001)
    y = counts(A, TRUTH, 1e4)
    limit, start = dr.MBIR(1e4, 80, 4, prior)(y, A), dr.FBP("hann", 0.6)((1e4 / y).log(), A).clamp_min(0)
    plain = dr.TransmissionML(1e4, 30, 4, prior)(y, A, init=start)
    assert error(dr.MBIR(1e4, 10, 4, prior)(y, A), limit) < error(plain, limit)


@pytest.mark.parametrize("blank", [30.0, 1e3, 1e6])
@pytest.mark.parametrize("beam", [BEAM, dr.FanBeam(30, 80, 6.0, 300, 600)])
def test_the_default_beats_the_better_fbp_at_any_dose(beam, blank):
    A = dr.projector(beam, GRID)
    y = counts(A, TRUTH, blank)
    lines = (blank / y.clamp_min(0.5)).log()
    best = min(error(dr.FBP(name)(lines, A), TRUTH) for name in ("ramp", "hann"))
    assert error(dr.reconstruct(dr.Scan(y, beam, GRID, blank=torch.tensor(blank))).data, TRUTH) < 0.8 * best


def test_bins_without_a_beam_are_left_out():
    A, blank = dr.projector(BEAM, GRID), torch.full((69,), 1e4)
    blank[[20, 41]] = 0
    image = dr.reconstruct(dr.Scan(counts(A, TRUTH, blank), BEAM, GRID, blank=blank)).data
    whole = dr.reconstruct(dr.Scan(counts(A, TRUTH, 1e4), BEAM, GRID, blank=torch.tensor(1e4))).data
    assert error(image, TRUTH) < 1.2 * error(whole, TRUTH)


def default_error(y, beam, blank, grid=GRID, truth=TRUTH, **fields):
    return error(dr.reconstruct(dr.Scan(y, beam, grid, blank=torch.as_tensor(blank), **fields)).data, truth)


UNEVEN = {
    "repeated angles": (dr.ParallelBeam((torch.arange(240) % 12) * torch.pi / 12, 69, 4.0), 1e4),
    "alternating dose": (BEAM, torch.tensor([1e3, 1e4] * 40)[:, None]),
}


@pytest.mark.parametrize("name", UNEVEN)
def test_default_subsets_are_alike(name):
    beam, blank = UNEVEN[name]
    scan = dr.Scan(counts(dr.projector(beam, GRID), TRUTH, blank), beam, GRID, blank=torch.as_tensor(blank))
    assert error(dr.reconstruct(scan).data, TRUTH) < 1.1 * error(dr.reconstruct(scan, subsets=1).data, TRUTH)


def test_a_helix_gets_subsets_for_the_views_that_see_a_voxel():
    grid = dr.Grid((12, 16, 16), 16.0)
    helix = dr.ConeBeam(torch.arange(288) * torch.pi / 24, (5, 24), 28.0, 500, 1000, pitch=36.0)
    truth = 0.02 * dr.phantoms.nema().rasterize(grid).clamp_max(1.5)
    assert default_error(counts(dr.projector(helix, grid), truth, 1e4), helix, 1e4, grid, truth) < 0.1


def test_it_warns_of_subsets_that_make_its_steps_grow():
    beam, blank = UNEVEN["repeated angles"]
    A = dr.projector(beam, GRID)
    with pytest.warns(RuntimeWarning, match="take fewer"):
        dr.MBIR(blank, 6, 12)(counts(A, TRUTH, blank), A)


@pytest.mark.parametrize("gain", [1e-4, 30.0])
def test_the_default_does_not_depend_on_the_detectors_gain(gain):
    y = counts(dr.projector(BEAM, GRID), TRUTH, 1e4)
    assert default_error(gain * y, BEAM, gain * 1e4) == pytest.approx(default_error(y, BEAM, 1e4), rel=0.05)


def test_at_a_high_dose_it_does_not_fit_what_pixels_miss():
    disc = dr.phantoms.Phantom([dr.phantoms.Ellipse((0, 0), 80)], unit=1)
    grid, beam = dr.Grid((64, 64), 3.0), dr.ParallelBeam(100, 72, 3.0)
    lines, truth = 0.04 * disc.project(beam), 0.04 * disc.rasterize(grid)
    y = dr.simulation.poisson_noise(1e7 * torch.exp(-lines), seed=0)
    assert default_error(y, beam, 1e7, grid, truth) < error(dr.FBP()(lines, dr.projector(beam, grid)), truth)


def test_a_weight_of_zero_leaves_counts_out():
    y, weights = counts(dr.projector(BEAM, GRID), TRUTH, 1e4), torch.ones(69)
    whole = default_error(y, BEAM, 1e4)
    weights[30], y[:, 30] = 0, 5
    assert default_error(y, BEAM, 1e4, weights=weights) < 1.2 * whole
