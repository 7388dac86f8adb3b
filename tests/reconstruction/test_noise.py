"""The weights that a scan's noise gives, and what ``reconstruct`` gains from them."""

import pytest
import torch

import diffrecon as dr
from diffrecon.preprocessing import noise_weights
from tests.helpers import error

GRID, BEAM = dr.Grid((48, 48), 6.0), dr.ParallelBeam(90, 69, 6.0)
A = dr.projector(BEAM, GRID)
TRUTH = dr.GaussianBlur(GRID, 12.0)(dr.phantoms.dutta_2().rasterize(GRID))
TRUTH = 6 * TRUTH / A(TRUTH).max()
CLEAN, BLANK = A(TRUTH), 2e3
COUNTS = dr.simulation.poisson_noise(BLANK * torch.exp(-CLEAN), seed=0)
LINES = (BLANK / COUNTS.clamp_min(0.5)).log()
SCANS = {
    "counts": dr.Scan(COUNTS, BEAM, GRID, blank=torch.tensor(BLANK)),
    "weights": dr.Scan(LINES, BEAM, GRID, weights=7 * COUNTS),
    "logarithms": dr.Scan(LINES, BEAM, GRID),
}


@pytest.mark.parametrize("counts", [COUNTS.clamp_min(0.5), None])
def test_the_weights_follow_the_expected_counts(counts):
    inside = CLEAN > 2
    ratio = (noise_weights(LINES, counts) / torch.exp(-CLEAN))[inside].log()
    assert ratio.std() < 0.35 * CLEAN[inside].std()


def test_they_depend_neither_on_units_nor_on_the_rest_of_the_batch():
    even = CLEAN + 0.1 * torch.randn_like(CLEAN)
    both = noise_weights(torch.stack([1e3 * LINES, even]))
    assert torch.allclose(both[0], noise_weights(LINES), rtol=1e-2)
    assert torch.allclose(both[1], torch.ones(()), rtol=1e-4)


@pytest.mark.parametrize("size", [32, 64, 128])
@pytest.mark.parametrize("phantom", [dr.phantoms.shepp_logan, dr.phantoms.dutta_2])
def test_edges_are_not_taken_for_noise(phantom, size):
    lines = phantom().project(dr.ParallelBeam(120, round(1.42 * size)), dr.Grid((size, size)))
    assert torch.allclose(noise_weights(lines), torch.ones(()), rtol=1e-4)


def test_the_logarithm_of_few_counts_has_no_bias_under_them():
    clean = torch.full((300, 300), 3.0)
    counts = dr.simulation.poisson_noise(8 * torch.ones_like(clean), seed=0)
    lines = clean + (8 / counts.clamp_min(0.5)).log()

    def bias(weights):
        return abs(float((weights * (lines - clean)).sum() / weights.sum()))

    assert bias(noise_weights(lines, counts.clamp_min(0.5))) < 0.2 * min(bias(counts), bias(torch.ones_like(counts)))


@pytest.mark.parametrize("kind", SCANS)
@pytest.mark.parametrize("method", ["cgls", "tv"])
def test_reconstruct_gains_from_them(method, kind):
    image = dr.reconstruct(SCANS[kind], method)
    unweighted = dr.default_solver(SCANS["logarithms"], method)(LINES, A)
    assert error(image.data, TRUTH) < 0.8 * error(unweighted, TRUTH)
    assert any("weighted by its noise" in note for note in image.notes)


@pytest.mark.parametrize(
    ("method", "prior"),
    [("fista", None), ("admm", "wavelet"), ("pdhg", "tgv"), ("fista", "huber"), ("pdhg", "relative-difference")],
)
def test_splitting_methods_need_no_setting(method, prior):
    image = dr.reconstruct(SCANS["counts"], method, prior=prior)
    assert error(image.data, TRUTH) < 0.85 * error(dr.FBP("hann")(LINES, A), TRUTH)


def test_pdhg_takes_an_emission_scan_for_counts():
    scan = dr.Scan(dr.simulation.poisson_noise(10 * CLEAN, seed=0), BEAM, GRID, "pet")
    assert dr.default_solver(scan, "pdhg").likelihood == "poisson"
    assert error(dr.reconstruct(scan, "pdhg").data, 10 * TRUTH) < error(dr.reconstruct(scan).data, 10 * TRUTH)


@pytest.mark.parametrize("junk", [9.0, 1e6, torch.nan])
def test_a_weight_of_zero_leaves_a_datum_out(junk):
    weights, spoilt = torch.ones(69), CLEAN.clone()
    weights[30], spoilt[:, 30] = 0, junk
    image = dr.reconstruct(dr.Scan(spoilt, BEAM, GRID, weights=weights), "cgls")
    assert error(image.data, TRUTH) < 0.03


def test_a_trained_network_gets_the_data_as_in_its_training():
    solver = dr.learning.MoDL(dr.learning.ConvNet(2, 2), 2, steps=3).eval()
    assert torch.equal(dr.reconstruct(SCANS["weights"], solver).data, solver(LINES, A))


@pytest.mark.parametrize(("weights", "message"), [(0.0, "all zero"), (-1.0, "weights must not be negative")])
def test_impossible_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        dr.reconstruct(dr.Scan(LINES, BEAM, GRID, weights=torch.tensor(weights)), "tv")


def test_fbp_bridges_bins_without_a_beam():
    alive = torch.arange(69) % 20 != 10
    dead = dr.Scan(alive * BLANK * torch.exp(-CLEAN), BEAM, GRID, blank=alive * BLANK)
    assert error(dr.reconstruct(dead, "fbp").data, dr.FBP()(CLEAN, A)) < 0.03


def test_slices_of_air_do_not_weaken_the_prior():
    stack = torch.cat([LINES[None], 0.01 * torch.randn(4, *LINES.shape)])
    weights = [dr.default_solver(dr.Scan(y, BEAM, GRID), "tv").weight.value for y in (stack, LINES)]
    assert weights[0] == pytest.approx(weights[1], rel=1e-3)


@pytest.mark.parametrize("prior", [dr.priors.TGV(60.0), dr.priors.TotalVariation(200.0, scale=0)])
def test_fista_settles_under_a_strong_prior(prior):
    assert error(dr.FISTA(prior, 200)(LINES, A), dr.PDHG(prior, 2000)(LINES, A)) < 0.015
