"""Randoms and efficiencies, against sums over every pair of crystals."""

import itertools

import pytest
import torch

import diffrecon as dr
from diffrecon.emission import crystal_efficiencies, estimate_randoms, pair_efficiencies, randoms_from_singles
from tests.helpers import error

SCANNERS = {
    "one ring": dr.PETScanner(64, 100.0, bins=41),
    "span 1": dr.PETScanner(48, 100.0, 4, max_ring_difference=2, gaps=(0, 9)),
    "span 3, mashed": dr.PETScanner(48, 100.0, 5, span=3, mashing=2, bins=31),
    "timed": dr.PETScanner(32, 100.0, 3, tof=dr.TOF(3, 50.0, 60.0)),
}


def factors(scanner):
    return 0.6 + 0.8 * torch.rand(scanner.rings, scanner.detectors, generator=torch.Generator().manual_seed(0))


def pair_by_pair(values, scanner):
    first, second = scanner.detector_pairs()
    table, total = scanner.michelogram(), torch.zeros(len(first), int(scanner.michelogram().max()) + 1, scanner.bins)
    values = values.index_fill(1, torch.tensor(scanner.gaps, dtype=torch.long), 0)
    for (a, b), k in itertools.product((table >= 0).nonzero().tolist(), range(scanner.mashing)):
        total[:, table[a, b]] += (
            values[a, (first + k) % scanner.detectors] * values[b, (second + k) % scanner.detectors]
        )
    return total[..., None].expand(scanner.shape) / scanner.tof.bins if scanner.tof else total.view(scanner.shape)


@pytest.mark.parametrize("name", SCANNERS)
def test_randoms_have_little_noise(name):
    scanner = SCANNERS[name]
    mean = 10 * pair_by_pair(factors(scanner), scanner)
    assert error(randoms_from_singles(1e3 * factors(scanner), scanner, 5.0, 2000), mean) < 1e-5
    delayed = dr.simulation.poisson_noise(mean, seed=0)
    found = estimate_randoms(delayed, scanner)
    assert error(found, mean) < 0.35 * error(delayed, mean) and found.sum() == pytest.approx(
        float(delayed.sum()), rel=1e-3
    )
    assert error(estimate_randoms(1e4 * mean, scanner), 1e4 * mean) < (0.03 if scanner.span > 1 else 0.002)


def test_a_few_delayed_events_leave_no_zeros_and_no_spikes():
    scanner = SCANNERS["span 1"]
    events = dr.simulation.monte_carlo(torch.ones(4, 8, 8), scanner, 300, dr.Grid((4, 8, 8), (4, 16, 16)), seed=0)
    binned = estimate_randoms(events.histogram(), scanner)
    assert error(estimate_randoms(events, events), events.sample(binned)) < 1e-4
    assert events.sample(binned).min() > 0.2 * events.sample(binned).mean()
    assert not estimate_randoms(torch.zeros(2, *scanner.shape), scanner).any()


@pytest.mark.parametrize("name", ["one ring", "span 1"])
def test_efficiencies_from_a_cylinder(name):
    scanner = SCANNERS[name]
    grid = dr.Grid((7, 24, 24), (2, 7, 7)) if scanner.rings > 1 else dr.Grid((24, 24), 7.0)
    y, x = grid.coordinates()[-2:]
    cylinder = (torch.hypot(y[:, None], x) < 80).float().expand(grid.shape)
    true = pair_efficiencies(factors(scanner), scanner)
    assert error(true * pair_by_pair(factors(scanner) ** 0, scanner), pair_by_pair(factors(scanner), scanner)) < 1e-5
    expected = dr.projector(scanner, grid, attenuation=0.0096 * cylinder)(cylinder)
    found = pair_efficiencies(crystal_efficiencies(torch.poisson(20 * true * expected), expected, scanner), scanner)
    assert error(found / found.mean(), true / true.mean()) < 0.03


def test_an_array_of_blocks():
    array = dr.DetectorArray.from_ring(8, 100.0, (2, 4), 15.0)
    (first, second), rates = array.detector_pairs(), 1 + torch.rand(64)
    mean = 30 * rates[first] * rates[second] * (first // 8 != second // 8)
    assert error(estimate_randoms(torch.poisson(mean), array), mean) < 0.04


def test_the_mmrs_delayeds_give_its_randoms(data):
    scan = dr.load_scan(data / "pet-listmode" / "PET_ACQ_small.l.hdr.STIR")
    bins = 4084 * 252 * 344 * (8 / 9) ** 2
    assert scan.randoms_only and float(scan.background.mean()) == pytest.approx(35_320 / bins, rel=0.25)
    assert (scan.exam.dose, scan.exam.delay, scan.exam.window) == (46.5, 3215, (430, 610))


def test_petrics_layout_is_one_scan(data):
    folder = data / "pet-3d-rdp"
    scan, theirs = dr.load_scan(folder), dr.load_image(folder / "OSEM_image.hv").data
    ours = 5 * dr.reconstruct(folder / "prompts.hs", iterations=7, subsets=4).data  # STIR's paths count in voxels
    assert error(ours[1:-1], theirs[1:-1]) < 0.1 and ours[1:-1].sum() / theirs[1:-1].sum() == pytest.approx(1, abs=0.01)
    with pytest.raises(ValueError, match="holds its attenuation already"):
        dr.reconstruct(scan, attenuation=folder / "attenuation.hv")


@pytest.mark.parametrize("thickness", [4.0, 2.0])
def test_a_long_scanners_sensitivity_comes_from_a_sample_of_its_lines(monkeypatch, thickness):
    scanner, grid = (
        dr.PETScanner(64, 100.0, 48, 4.0, bins=35),
        dr.Grid((round(192 / thickness), 16, 16), (thickness, 8, 8)),
    )
    z, y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
    mu = 0.02 * ((torch.hypot(x - 8, 1.3 * y) < 55) & (z < 60)).float()
    physics = {"attenuation": mu, "normalization": 1 + torch.rand(32, 1, 35) / 5}
    exact = dr.projector(scanner, grid, **physics).sensitivity()
    monkeypatch.setattr("diffrecon.operators.emission.list_mode._MOST_RAYS", 7e5)
    found = dr.projector(dr.ListMode(scanner, [[0, 0, 0, 32]]), grid, **physics).sensitivity()
    assert 0 < error(found, exact) < 0.01


@pytest.mark.parametrize("tof", [None, dr.TOF(5, 60.0, 70.0)])
@pytest.mark.parametrize("thickness", [0.3, 1.5, 2.0, 3.3])
def test_slices_of_any_thickness_are_projected_exactly(thickness, tof):
    scanner, grid = (
        dr.PETScanner(24, 100, 12, 4.0625, 3, tof=tof),
        dr.Grid((round(45 / thickness), 9, 10), (thickness, 14, 14)),
    )
    A, plain = dr.projector(scanner, grid), dr.projector(scanner, grid, backend="torch")
    x, y = torch.rand(grid.shape, dtype=torch.float64), torch.rand(scanner.shape, dtype=torch.float64)
    assert error(A(x), plain(x)) < 1e-10 and error(A.H(y), plain.H(y)) < 1e-10
