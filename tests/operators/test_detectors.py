"""PET detectors at any places."""

import math

import pytest
import torch

import diffrecon as dr
from diffrecon.geometry.pet.rings import detector_places
from diffrecon.phantoms import Ellipse, Ellipsoid, Phantom
from tests.catalog import TOF, VOLUME, blocks, mu
from tests.helpers import error, with_parameters


def as_array(scanner):
    places = detector_places(scanner, torch.arange(scanner.detectors))
    if scanner.rings == 1:
        return dr.DetectorArray(places, scanner.tof)
    heights = (torch.arange(scanner.rings) - (scanner.rings - 1) / 2) * scanner.ring_spacing
    return dr.DetectorArray([[*place.tolist(), z] for z in heights.tolist() for place in places], scanner.tof)


@pytest.mark.parametrize("tof", [None, TOF])
@pytest.mark.parametrize(("rings", "grid"), [(3, VOLUME), (1, dr.Grid((9, 10), 4.1))])
def test_a_ring_equals_the_pet_scanner(tof, rings, grid):
    scanner = dr.PETScanner(14, 19.0, rings, 6.0, tof=tof)
    array, x = as_array(scanner), torch.rand(grid.shape).double()
    events = dr.simulation.monte_carlo(x, scanner, 900, grid, seed=0)
    columns = events.events.unbind(1)
    pairs = torch.stack([columns[0] * 14 + columns[1], columns[2] * 14 + columns[3], *columns[4:]], 1)
    physics = {"attenuation": mu(grid), "resolution": 3.0}
    A, B = (dr.projector(listed, grid, **physics) for listed in (events, dr.ListMode(array, pairs)))
    assert error(B(x), A(x)) < 1e-7 and error(B.sensitivity(), A.sensitivity()) < 1e-5
    binned = dr.projector(array, grid, **physics)
    assert error(B.geometry.sample(binned(x)), A(x)) < 1e-7 and error(binned.sensitivity(), A.sensitivity()) < 1e-5
    assert error(B.geometry.sample(array.efficiency()), events.sample(scanner.efficiency())) < 0.03


def with_insert(tof):
    """A ring of blocks, and a small panel inside the object's field."""
    ring = dr.DetectorArray.from_ring(8, 60.0, (3, 3), (14.0, 16.0))
    panel = dr.DetectorArray.from_modules([[[0, y, 0], [1, 0, 0], [0, 0, 1]] for y in (-300, 18)], (2, 2), 12.0)
    joined = {name: torch.cat([getattr(ring, name), getattr(panel, name)[4:]]) for name in ("positions", "faces")}
    return dr.DetectorArray(tof=tof, modules=torch.cat([ring.modules, torch.full((4,), 8)]), **joined)


@pytest.mark.parametrize("tof", [None, dr.TOF(3, 20.0, 15.0)])
def test_monte_carlo_counts_match_the_projection(tof):
    efficiencies = 0.6 + 0.4 * torch.rand(240)
    array = dr.DetectorArray.from_ring(
        6, 70.0, (2, 5), (9.0, 7.0), (2, 2), (1.0, 3.0), tof=tof, efficiencies=efficiencies
    )
    grid, body = dr.Grid((14, 28, 28), 3.0), Phantom([Ellipsoid((6, -4, 0), (32, 26, 20))], unit=1.0)
    x = body.rasterize(grid)
    events = dr.simulation.monte_carlo(body, array, 600_000, grid, attenuation=0.01 * x, seed=0)
    A = dr.projector(array, grid, attenuation=0.01 * x, normalization=array.efficiency())
    expected, counts = A(x * 600_000 / (27 * x.sum())), events.histogram()
    assert float(counts.sum() / expected.sum()) == pytest.approx(1, abs=0.03)
    full = expected > 0.4 * expected.max()  # tubes at the object's edge see more than their middle lines do
    assert 0.85 < float(((counts - expected) ** 2 / expected)[full].mean()) < 1.3


@pytest.mark.parametrize("tof", [None, dr.TOF(5, 30.0, 4.0)])
def test_a_line_ends_at_a_detector_inside_the_grid(tof):
    array, grid = with_insert(tof), dr.Grid((16, 40, 40), 2.0)
    before, behind = (Phantom([Ellipsoid((0, y, 0), (30, 4, 15))], unit=1.0) for y in (0, 32))
    y = dr.projector(array, grid)(torch.stack([before.rasterize(grid), behind.rasterize(grid)]))
    y = y.sum(-1) if tof else y
    first, second = array.detector_pairs()
    upward = (array.modules[first] == 0) & (array.modules[second] == 8)
    assert error(y[0, upward], before.project(with_insert(None))[upward]) < 0.05
    assert y[1, upward].max() < (0.02 if tof else 1e-6)  # of 8; the timing's blur reaches a little beyond
    events = dr.simulation.monte_carlo(behind, array, 20_000, seed=0).events
    assert (modules := array.modules[events[:, :2].long()].sort().values.tolist()) and [0, 8] not in modules


def test_a_line_between_two_layers_does_not_cross_the_grid():
    array, grid = dr.DetectorArray([[0, 50], [0, 60], [0, -50]]), dr.Grid((10, 3), 2.0)
    assert dr.projector(array, grid)(torch.ones(10, 3)).tolist() == pytest.approx([0, 20, 20])


def test_faces_are_guessed_from_the_neighbours():
    scanner, disc = dr.PETScanner(60, 50.0), Phantom([Ellipse((10, 5), 20.0)], unit=1.0)
    assert len(dr.simulation.monte_carlo(disc, as_array(scanner), 5000, seed=0)) > 4950
    array = dr.DetectorArray.from_ring(8, 90.0, (4, 6), (9.0, 5.0))
    assert error(dr.DetectorArray(array.positions).efficiency(), array.efficiency()) < 1e-6


@pytest.mark.parametrize(("radius", "tof"), [(24.0, None), (16.0, None), (24.0, TOF)])
def test_gradients_reach_the_positions(radius, tof):
    places = torch.nn.Parameter(blocks(radius).positions + 0.3 * torch.randn(24, 3))
    events = torch.tensor([[0, 13, 1], [15, 2, 0], [5, 18, 2], [9, 23, 1]])[:, : 3 if tof else 2]
    A = dr.projector(dr.ListMode(dr.DetectorArray(places, tof), events), VOLUME, attenuation=mu(VOLUME))
    x = torch.rand(VOLUME.shape).double()
    function, (positions,) = with_parameters(A, lambda A: (A(x), A.sensitivity()))
    assert torch.autograd.gradcheck(function, positions, fast_mode=True, eps=1e-7, rtol=2e-3)


def test_pairs_are_numbered_in_a_scanner_of_any_size():
    array = dr.DetectorArray(torch.randn(600_000, 3))
    first, second = array.subset(
        torch.tensor([0, 1, 2, math.comb(599_999, 2) - 1, array.shape[0] - 1])
    ).detector_pairs()
    assert (first.tolist(), second.tolist()) == ([0, 0, 1, 599_997, 599_998], [1, 2, 2, 599_998, 599_999])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.ListMode(blocks(), [[0, 13], [24, 3]]), r"event 1, \[24, 3\].*names no detector"),
        (lambda: dr.ListMode(blocks(), [[-1, 13]]), "names no detector"),
        (lambda: dr.ListMode(blocks(), [[0, 1]]), "make no pair"),
        (lambda: dr.ListMode(blocks(tof=TOF), [[0, 13]]), r"shape \(n, 3\)"),
        (lambda: dr.projector(blocks(), dr.Grid((4, 4))), "grid must be 3D"),
        (lambda: dr.DetectorArray(torch.zeros(3, 9)), r"positions must be \(n, 3\)"),
        (lambda: dr.DetectorArray.from_ring(8, 20.0, 4, 5.0), "overlap"),
        (lambda: blocks(pairing=torch.ones(6, 6).triu().bool()), "symmetric"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("scanner", [dr.DetectorArray([[-0.2, 0], [0.2, 0]]), dr.PETScanner(48, 20.0)])
def test_a_scanner_in_metres_or_centimetres_gets_a_warning(scanner):
    with pytest.raises(ValueError, match="lengths in mm"):
        dr.projector(scanner, dr.Grid((20, 20), 10.0))
