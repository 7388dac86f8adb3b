"""Single scatter against STIR and a Monte Carlo simulation, and its estimate from a scan."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import diffrecon as dr
from diffrecon.emission import estimate_scatter, single_scatter
from tests.emission.compton import simulate
from tests.helpers import error

GRID = dr.Grid((6, 30, 30), (20.0, 16.0, 16.0))
RINGS = dr.PETScanner(96, 330.0, 6, 20.0, bins=51)
TIMED = RINGS.replace(tof=dr.TOF(9, 60.0, 70.0))
Z, Y, X = (axis.float() for axis in torch.meshgrid(*GRID.coordinates(), indexing="ij"))
BODY = (8 * (1 - torch.hypot((X - 10) / 130, Y / 95))).add(0.5).clamp(0, 1)
MU, ACTIVITY = 0.0096 * BODY, BODY * (1 + 4 * torch.exp(-((X - 60) ** 2 + (Y - 30) ** 2 + Z**2) / 900))


@pytest.fixture(autouse=True)
def fewer_points(monkeypatch, request):
    if "stir" not in request.node.name and "monte" not in request.node.name:
        monkeypatch.setattr("diffrecon.emission._single_scatter._PATHS", 4e6)
        monkeypatch.setattr("diffrecon.emission._single_scatter._TIMED_PATHS", 4e6)


def test_it_has_stirs_shape_and_the_scale_of_the_integral(data):
    theirs, (activity, mu) = (
        dr.load_scan(data / "pet-scatter" / "scatter.hs"),
        (dr.load_image(data / "pet-scatter" / f"{name}.hv") for name in ("activity", "attenuation")),
    )
    ours = single_scatter(activity.data, mu.data / 10, theirs.geometry, activity.grid, energy_resolution=0.16)
    factor = (ours * theirs.data).sum() / ours.square().sum()
    assert error(factor * ours, theirs.data) < 0.02 and 1.13 < factor < 1.18  # STIR has a constant of its own


@pytest.mark.parametrize(("name", "bound"), [("prompts", 0.02), ("trues", 0.01)])
def test_the_command_gives_stirs_activity(run, data, name, bound):
    folder = data / "pet-scatter"
    assert (
        run("reconstruct", folder / f"{name}.hs", "--attenuation", folder / "attenuation.hv", "-o", "x.h5").exit_code
        == 0
    )
    image = dr.load_image("x.h5")
    assert image.data.sum() / dr.load_image(folder / "activity.hv").resample(image.grid).data.sum() == pytest.approx(
        1, abs=bound
    )


@pytest.mark.parametrize(
    ("body", "radius", "rings", "window", "resolution", "source"),
    [
        ((150, 105, 100), 400.0, 8, (425, 650), 0.12, (60, 20, 0)),
        ((80, 95, 120), 200.0, 12, (350, 650), 0.25, (-20, 40, 30)),
        ((16, 13, 40), 60.0, 10, (250, 750), 0.18, (4, -3, 5)),
    ],
    ids=["body", "head", "mouse"],
)
def test_a_monte_carlo_simulation_has_the_same_fraction_and_timing(body, radius, rings, window, resolution, source):
    body, source, pitch, spread = np.array(body, float), np.array(source, float), radius / 18, min(body) / 6
    tof = dr.TOF(21, radius / 8, radius / 5) if radius == 400 else None
    scanner, grid = (
        dr.PETScanner(96, radius, rings, pitch, tof=tof),
        dr.Grid((24, 40, 40), body[::-1] * (2, 2.2, 2.2) / (24, 40, 40)),
    )
    z, y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
    mu = 0.0096 * (18 * (1 - torch.hypot(x / body[0], y / body[1]))).add(0.5).clamp(0, 1).float()
    activity = torch.exp(
        -((x - source[0]) ** 2 + (y - source[1]) ** 2 + (z - source[2]) ** 2) / (2 * spread**2)
    ).float()
    scatter = single_scatter(activity, mu, scanner, grid, window, resolution) * scanner.efficiency()
    trues = dr.projector(scanner, grid, attenuation=mu, normalization=scanner.efficiency())(activity)

    sources = source + spread * np.random.default_rng(1).normal(size=(1_500_000, 3))
    sources = sources[(np.hypot(*(sources[:, :2] / body[:2]).T) < 1) & (np.abs(sources[:, 2]) < body[2])]
    (direct, _), (bent, places) = simulate(sources, body, 0.0096, radius, rings * pitch, window, resolution)
    print("scatter over trues:", ours := float(scatter.sum() / trues.sum()), theirs := bent.sum() / direct.sum())
    assert ours == pytest.approx(theirs, rel=0.05)
    if tof:
        middles, ways = scanner.rays()
        timed = middles[..., None, :] + ways[..., None, :] * ((torch.arange(21) - 10) * tof.spacing)[:, None]
        mean, expected = (scatter[..., None] * timed).sum((0, 1, 2, 3)) / scatter.sum(), np.average(places, 0, bent)
        power = float((scatter * (timed - mean)[..., :2].square().sum(-1)).sum() / scatter.sum())
        blur = (tof.fwhm / 2.355) ** 2 + tof.spacing**2 / 12
        assert mean[:2].tolist() == pytest.approx(expected[:2], abs=3)
        assert power - blur == pytest.approx(
            np.average(((places - expected)[:, :2] ** 2).sum(1), weights=bent), rel=0.1
        )


def test_gradients_reach_both_images():
    given = [image.double().requires_grad_() for image in (ACTIVITY, MU)]
    pull = torch.rand(RINGS.shape, dtype=torch.float64)
    slopes = torch.autograd.grad((pull * single_scatter(*given, RINGS, GRID)).sum(), given)
    for k, (image, slope) in enumerate(zip(given, slopes)):
        change = 1e-4 * image.detach() * torch.rand_like(image)
        moved = [[g.detach() + sign * change * (j == k) for j, g in enumerate(given)] for sign in (1, -1)]
        ahead, behind = (float((pull * single_scatter(*images, RINGS, GRID)).sum()) for images in moved)
        assert float((slope * change).sum()) == pytest.approx((ahead - behind) / 2, rel=1e-4)


def test_every_form_of_the_data_gets_the_same():
    plain, timed = (single_scatter(ACTIVITY, MU, scanner, GRID) for scanner in (RINGS, TIMED))
    assert error(timed.sum(-1), plain) < 0.01
    events = dr.simulation.monte_carlo(ACTIVITY, TIMED, 20_000, GRID, seed=0)
    assert error(single_scatter(ACTIVITY, MU, events, GRID), events.sample(timed)) < 0.02
    spanned = RINGS.replace(span=3, mashing=2, clockwise=True)
    assert float(single_scatter(ACTIVITY, MU, spanned, GRID).sum()) == pytest.approx(float(plain.sum()), rel=0.01)
    both = single_scatter(torch.stack([ACTIVITY, 2 * ACTIVITY]), MU, RINGS.subset(slice(1, None, 5)), GRID)
    assert error(both, torch.stack([plain[1::5], 2 * plain[1::5]])) < 1e-5


def prompts(scanner, scatter=1.3, randoms=0.0, counts=2e6, activity=ACTIVITY):
    trues = dr.projector(scanner, GRID, attenuation=MU)(activity)
    gain, background = (
        counts / float(trues.sum()),
        scatter * single_scatter(activity, MU, scanner, GRID) + randoms * trues.mean(),
    )
    scan = dr.Scan(dr.simulation.poisson_noise(gain * (trues + background), seed=0), scanner, GRID, attenuation=MU)
    return scan, gain, gain * background


@pytest.mark.parametrize(
    ("scanner", "options"),
    [
        (RINGS, {}),
        (RINGS, {"scatter": 0.0}),
        (RINGS, {"randoms": 0.4}),
        (RINGS, {"counts": 5e4}),
        (TIMED, {}),
        (dr.DetectorArray.from_ring(16, 330.0, (6, 6), 20.0), {}),
    ],
    ids=["plain", "none", "randoms", "few counts", "timed", "blocks"],
)
def test_the_default_image_has_the_right_total(scanner, options):
    scan, gain, _ = prompts(scanner, **options)
    total = dr.reconstruct(scan).data.sum() / (gain * ACTIVITY.sum())
    assert total == pytest.approx(1, abs=0.03)


def test_known_randoms_efficiencies_frames_and_events():
    scan, _, background = prompts(RINGS, randoms=0.4)
    randoms = background - prompts(RINGS)[2]
    efficiency = 0.8 + 0.4 * torch.rand(RINGS.shape[0], 1, RINGS.bins)
    frames = replace(scan, data=efficiency * torch.stack([scan.data, scan.data / 2]), normalization=efficiency)
    found = estimate_scatter(replace(frames, background=efficiency * torch.stack([randoms, randoms / 2])))
    assert max(error(frame, efficiency * (background - randoms)) for frame in (found[0], 2 * found[1])) < 0.06

    scan, _, background = prompts(RINGS, counts=2e5)
    view, plane, place = scan.data.nonzero().repeat_interleave(scan.data[scan.data > 0].long(), 0).T
    rings = (RINGS.michelogram() >= 0).nonzero()[RINGS.michelogram().flatten().argsort()][plane]
    first, second = (ends[view, place] for ends in RINGS.detector_pairs())
    events = dr.ListMode(RINGS, torch.stack([rings[:, 0], first, rings[:, 1], second], 1))
    found = estimate_scatter(dr.Scan(torch.ones(len(events)), events, GRID, attenuation=MU))
    assert error(found, events.sample(background)) < 0.08


def test_a_source_outside_the_map_is_not_taken_for_scatter():
    arm = 3 * torch.exp(-((X + 175) ** 2 + (Y - 40) ** 2) / 400)
    assert estimate_scatter(prompts(RINGS, 0.0, activity=ACTIVITY + arm)[0]).sum() < 0.01 * 2e6


def test_a_scan_without_tails_or_with_a_background_is_left_alone():
    scan, _, background = prompts(RINGS)
    assert any(
        "no scatter, since hardly" in note for note in dr.reconstruct(replace(scan, attenuation=0.001 + MU)).notes
    )
    for given, options in ((replace(scan, background=background), {}), (scan, {"scatter": False})):
        assert not any("estimated" in note for note in dr.reconstruct(given, **options).notes)
    with pytest.raises(ValueError, match="several rings"):
        single_scatter(ACTIVITY[0], MU[0], dr.PETScanner(96, 330.0), dr.Grid((30, 30), 16.0))
    with pytest.raises(ValueError, match="in keV"):
        single_scatter(ACTIVITY, MU, RINGS, GRID, window=(0.425, 0.65))


def test_the_middle_of_a_large_body_is_right():
    body = (12 * (1 - torch.hypot(X, Y) / 200)).add(0.5).clamp(0, 1)
    scanner, mu = RINGS.replace(bins=71), 0.0096 * body
    scatter = single_scatter(body, mu, scanner, GRID)
    scan = dr.Scan(dr.projector(scanner, GRID, attenuation=mu)(body) + scatter, scanner, GRID, attenuation=mu)
    assert estimate_scatter(scan)[..., 35].sum() / scatter[..., 35].sum() == pytest.approx(1, abs=0.02)


def test_a_map_that_misses_the_activity_gives_no_estimate():
    scan = prompts(RINGS, 0.0)[0]
    for mu in (0 * MU, 0.0096 * (torch.hypot(X - 200, Y) < 20)):
        with pytest.raises(ValueError, match="within the map's body"):
            estimate_scatter(replace(scan, attenuation=mu))
