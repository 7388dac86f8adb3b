"""``dr.reconstruct``."""

import logging

import h5py
import nibabel
import numpy as np
import pytest
import torch

import diffrecon as dr
from diffrecon.reconstruction import _memory
from tests.helpers import error

GRID, BEAM = dr.Grid((24, 24), 4.0), dr.ParallelBeam(32, 35, 4.0)
PHANTOM = dr.phantoms.Phantom([dr.phantoms.Ellipse((5, -3), (35, 28)), dr.phantoms.Ellipse((15, 8), (8, 8))], unit=1)
TRUTH, LINES = PHANTOM.rasterize(GRID), PHANTOM.project(BEAM)
WATER = 0.0096 * PHANTOM.rasterize(GRID).clamp_max(1)


def flags_of(options):
    for name, value in options.items():
        yield f"--{name.replace('_', '-')}"
        yield from value if isinstance(value, tuple) else [value]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ct-tooth", {}),
        ("ct-tooth", {"method": "sirt", "iterations": 3, "size": 96, "center": 295.5, "stripes": 5, "slab": 1}),
        ("spect-simset", {}),
        ("spect-simset", {"method": "mlem", "iterations": 1, "pixel_size": 14.0, "collimator": (0.02, 1.0)}),
        ("pet-transmission", {}),
        ("pet-transmission", {"method": "fbp", "filter": "hann", "cutoff": 0.6}),
        ("mri-brain", {}),
        ("mri-brain", {"method": "cgls", "iterations": 4, "weight": 0.01}),
    ],
)
def test_it_gives_the_commands_image(run, data, name, options):
    assert run("reconstruct", name, *flags_of(options), "-o", "x.h5").exit_code == 0
    image, written = dr.reconstruct(name, **options), dr.load_image("x.h5")
    assert torch.equal(image.data, written.data) and image.data.abs().max() > 0
    assert (image.grid, image.unit, image.notes) == (written.grid, written.unit, written.notes)


def helix():
    beam, grid = dr.ConeBeam(np.arange(96) * np.pi / 24, (8, 32), 2.0, 100, 200, pitch=8.0), dr.Grid((16, 32, 32))
    shapes = [dr.phantoms.Cylinder((x, y, 0), (r, r, 200), density=0.02) for x, y, r in ((0, 0, 13), (5, 3, 4))]
    rods = dr.phantoms.Phantom(shapes, unit=1)
    return dr.Scan(rods.project(beam), beam, grid), rods.rasterize(grid)


@pytest.mark.parametrize(
    "method", [None, dr.CGLS(15), dr.PlugAndPlay(dr.CGLS(15), dr.learning.ConvNet(2, 2), 1)], ids=["name", "own", "net"]
)
def test_a_long_object_is_not_piled_into_the_end_slices(method):
    scan, truth = helix()
    image = dr.reconstruct(scan, method)
    assert image.grid == scan.grid and error(image.data, truth) < 0.15
    assert error(dr.CGLS(15)(scan.data, scan.projector()), truth) > 0.25


def test_the_scan_and_the_solver_are_not_changed():
    scan, solver = dr.Scan(LINES[:, 10:-10], dr.ParallelBeam(32, 15, 4.0), dr.Grid((14, 14), 4.0)), dr.FBP("hann")
    before = repr(scan), repr(solver)
    assert "extended" in " ".join(dr.reconstruct(scan, solver, size=10, stripes=3, center=7.2).notes)
    assert (repr(scan), repr(solver)) == before


@pytest.mark.parametrize("options", [{}, {"slab": 1}, {"progress": True}])
def test_gradients_reach_a_learned_setting(options):
    scan = dr.Scan(
        torch.stack([LINES, 2 * LINES]).double()[..., 6:-6], dr.ParallelBeam(32, 23, 4.0), dr.Grid((12, 12), 4.0)
    )

    def loss(relaxation):
        return dr.reconstruct(scan, dr.SIRT(3, relaxation), **options).data.square().sum()

    relaxation = torch.tensor(1.2, dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(loss(relaxation), relaxation)[0]
    assert float(slope) == pytest.approx(float(loss(1.201) - loss(1.199)) / 0.002, rel=1e-3)


def test_gradients_reach_a_map_and_a_weight_and_otherwise_no_graph_is_kept():
    scan = dr.Scan(dr.projector(BEAM, GRID, attenuation=WATER)(TRUTH), BEAM, GRID, "pet")
    mu, weight = WATER.clone().requires_grad_(), torch.tensor(0.1, requires_grad=True)
    dr.reconstruct(scan, "map-em", iterations=2, attenuation=mu, weight=weight).data.square().sum().backward()
    assert mu.grad[12, 12] > 0 > weight.grad
    assert not dr.reconstruct(scan, "pet-small").data.requires_grad
    assert not dr.reconstruct(scan, "map-em", iterations=2, tune=True).data.requires_grad


def test_a_map_may_be_a_file_an_image_or_an_array(tmp_path):
    scan = dr.Scan(dr.projector(BEAM, GRID, attenuation=WATER)(TRUTH), BEAM, GRID, "pet")
    fine = dr.Image(0.0096 * PHANTOM.rasterize(dr.Grid((96, 96))).clamp_max(1), dr.Grid((96, 96)))
    dr.save(tmp_path / "mu.nii", fine)
    for given in (WATER, 10 * WATER.numpy(), fine, tmp_path / "mu.nii", str(tmp_path / "mu.nii")):
        image = dr.reconstruct(scan, iterations=8, attenuation=given)
        assert error(image.data, TRUTH) < 0.08 and image.unit == "counts/mm"


def test_the_scans_place_reaches_the_image_and_places_the_map():
    grid, camera = dr.Grid((6, 12, 12), 8.0), dr.SPECTCamera(16, (6, 12), 8.0, 90)
    x, mu = torch.ones(grid.shape), torch.zeros(grid.shape)
    mu[:3, 2:8, 5:11] = 0.015
    place = torch.tensor([[-1, 0, 0, 30], [0, 1, 0, -200], [0, 0, 1, 500], [0, 0, 0, 1.0]])
    scan = dr.Scan(dr.projector(camera, grid, attenuation=mu)(x), camera, grid, place=place)
    affine = torch.tensor([[-8, 0, 0, 30 + 44 + 24], [0, -8, 0, -200 + 44], [0, 0, 8, 500 - 20], [0, 0, 0, 1.0]])
    wider = dr.Image(torch.nn.functional.pad(mu, (3, 0)), dr.Grid((6, 12, 15), 8.0), affine=affine)
    image = dr.reconstruct(scan, attenuation=wider)
    assert error(image.data, dr.reconstruct(scan, attenuation=mu).data) < 1e-4
    assert image.affine[:3, 3].tolist() == [30 + 44, -200 + 44, 500 - 20]


@pytest.fixture
def counts(tmp_path):
    """Four slices of growing density, under a beam that differs from row to row."""
    beam = torch.tensor([4e3, 5e3, 6e3, 7e3])[:, None].expand(4, 35)
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"] = beam * torch.exp(-0.005 * LINES[:, None] * torch.arange(1, 5)[:, None])
        file["exchange/data_white"], file["exchange/theta"] = beam[None], np.arange(32) * np.pi / 32
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("method", ["fbp", "transmission-ml"])
def test_slabs_give_the_whole_image_also_through_a_file(counts, monkeypatch, tmp_path, method):
    whole = dr.reconstruct(counts, method)
    assert error(dr.reconstruct(counts, method, slab=3).data, whole.data) < 1e-4
    monkeypatch.setattr(_memory, "LARGE", 0)
    assert error(dr.reconstruct(counts, method, slab=3, scratch=tmp_path).data, whole.data) < 1e-4
    assert [path.name for path in tmp_path.iterdir()] == ["scan.h5"]


def test_guesses_are_recorded_under_the_options_that_overrule_them(counts):
    scan = dr.load_scan(counts)
    assert scan.guesses.keys() == {"angles", "source_to_origin", "spacing", "center"} and not scan.sized
    assert scan.guesses["angles"] == pytest.approx(np.arange(32) * 180 / 32)
    guessed, told = dr.reconstruct(counts), dr.reconstruct(counts, **scan.guesses)
    assert error(guessed.data, told.data) < 1e-5 and (guessed.unit, told.unit) == ("1/pixel", "1/mm")


def test_the_weights_are_the_inverse_variances_of_the_logarithms(tmp_path):
    counts = torch.poisson(2000 * torch.exp(-0.02 * LINES[:, None]).expand(32, 400, 35))
    np.save(tmp_path / "counts.npy", counts)
    scan = dr.load_scan(tmp_path / "counts.npy", flats=torch.full((1, 400, 35), 2000), center=17)
    assert float((scan.data.var(0) * scan.weights.mean(0)).mean()) == pytest.approx(1, abs=0.02)


def test_notes_are_logged_and_a_bar_shows_only_if_it_can_be_seen(caplog, capsys):
    with caplog.at_level(logging.INFO, "diffrecon"):
        image = dr.reconstruct(dr.Scan(LINES, BEAM, GRID), "sirt", iterations=2)
    assert caplog.messages == image.notes[:-1] and not capsys.readouterr().err
    dr.reconstruct(dr.Scan(LINES, BEAM, GRID), "sirt", iterations=2, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_uncertainty_is_the_deviation_of_the_samples(tmp_path):
    solver, scan = dr.Diffusion(lambda x, sigma: x / (1 + sigma**2), 3, noise=1.0), dr.Scan(LINES, BEAM, GRID)
    image = dr.reconstruct(scan, solver, uncertainty=True, samples=3, seed=4)
    assert error(image.uncertainty, solver.sample(LINES, scan.projector(), 3, seed=4).std(0)) < 1e-5
    dr.reconstruct(scan, solver, uncertainty=tmp_path / "deviation.nii", samples=3, seed=4)
    assert error(dr.load_image(tmp_path / "deviation.nii").data, image.uncertainty) < 1e-5


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (None, {"iteration": 3}, "did you mean 'iterations'"),
        ("osm", {}, "did you mean 'osem'"),
        (dr.MLEM, {}, "a solver such as"),
        (dr.MLEM(2), {"iterations": 3}, "its own settings"),
        ("fbp", {"model": "general"}, "leave out `method`"),
        (None, {"arc": 360}, "for reading a file"),
        (None, {"attenuation": WATER}, "for PET and SPECT"),
        (None, {"energy": 140}, "no effect"),
        (None, {"uncertainty": True}, "draws samples"),
        (None, {"size": 10**9}, "from 1 to 1000000"),
        (None, {"slab": 2}, "stack of parallel-beam slices"),
        (dr.TransmissionML(100.0, 2), {}, "needs counts"),
    ],
)
def test_what_cannot_be_meant_is_refused(method, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dr.reconstruct(dr.Scan(LINES, BEAM, GRID), method, **options)


@pytest.mark.parametrize("method", ["osem", "fbp"])
@pytest.mark.parametrize("held", [False, True])
def test_a_zoom_keeps_the_whole_body_and_its_map(method, held):
    ring = dr.PETScanner(96, radius=120)
    y = dr.projector(ring, GRID, attenuation=WATER)(PHANTOM.rasterize(GRID).clamp_max(1))
    scan, options = dr.Scan(y, ring, GRID, attenuation=WATER if held else None), {"size": 8, "pixel_size": 3.0}
    image = dr.reconstruct(scan, method, attenuation=None if held else dr.Image(WATER, GRID), **options)
    assert image.grid == dr.Grid((8, 8), 3.0) and float(image.data.mean()) == pytest.approx(1, abs=0.03)


def test_a_size_keeps_an_oblong_field_of_view():
    assert dr.reconstruct(dr.Scan(LINES, BEAM, dr.Grid((24, 12), 4.0)), size=6).grid == dr.Grid((12, 6), 8.0)


def test_a_background_is_taken_off_before_the_logarithm():
    blank, background = torch.full(BEAM.shape, 1e4), torch.full(BEAM.shape, 200.0)
    scan = dr.Scan(blank * torch.exp(-0.02 * LINES) + background, BEAM, GRID, blank=blank, background=background)
    assert error(dr.reconstruct(scan, "fbp").data, dr.FBP()(0.02 * LINES, scan.projector())) < 1e-3


@pytest.mark.parametrize(("modality", "ratio", "unit"), [("ct", 1, "1/mm"), ("pet", 2, "counts/mm/s")])
def test_only_emission_is_divided_by_its_duration(modality, ratio, unit):
    image = dr.reconstruct(dr.Scan(LINES.expand(2, -1, -1), BEAM, GRID, modality, frames=dr.Frames([10, 20])))
    assert error(image.data[0], ratio * image.data[1]) < 1e-5 and image.unit == unit


def test_list_mode_gives_an_image_for_each_frame():
    ring, frames = dr.PETScanner(48, radius=100), dr.Frames([10, 30], starts=[0, 20])
    events = dr.simulation.monte_carlo(TRUTH, ring, 30_000, GRID, seed=0).events
    times = torch.linspace(0, 50, len(events) + 1)[:-1]  # a steady source
    scan = dr.Scan(torch.ones(len(events)), dr.ListMode(ring, events, times), GRID, frames=frames)
    image, whole = dr.reconstruct(scan), dr.reconstruct(dr.Scan(scan.data, scan.geometry, GRID))
    assert (50 * image.data.sum((1, 2)) / whole.data.sum()).tolist() == pytest.approx([1, 1], abs=0.02)


def head_first():
    """A scan that says only that its z points to the feet, its map, and the map as a CT scanner places it."""
    grid, camera = dr.Grid((6, 12, 12), 8.0), dr.SPECTCamera(16, (6, 12), 8.0, 90)
    mu = torch.zeros(grid.shape)
    mu[:3, 2:8, 5:11] = 0.015
    y = dr.projector(camera, grid, attenuation=mu)(torch.ones(grid.shape))
    scan = dr.Scan(y, camera, grid, place=torch.diag(torch.tensor([-1, 1, -1, 1.0])))
    affine = torch.tensor([[-8, 0, 0, 30 + 44], [0, -8, 0, -200 + 44], [0, 0, 8, 500 - 20], [0, 0, 0, 1.0]])
    return scan, mu, dr.Image(mu.flip(0), grid, affine=affine)


def test_a_scan_that_says_only_how_the_patient_lies_turns_the_map_and_takes_its_centre():
    scan, mu, ct = head_first()
    image = dr.reconstruct(scan, attenuation=ct, guide=ct, method="map-em", iterations=2)
    assert error(image.data, dr.reconstruct(scan, "map-em", attenuation=mu, guide=mu, iterations=2).data) < 1e-4
    assert image.affine[:3, 3].tolist() == [30 + 44, -200 + 44, 500 + 20]
    with pytest.raises(ValueError, match="lies off the origin"):
        dr.reconstruct(scan, "map-em", guide=ct)


def test_an_interfile_guide_lies_along_the_axes_of_a_scanner_without_a_place(tmp_path):
    scan, mu, _ = head_first()
    dr.save(tmp_path / "guide.hv", scan.image(mu))
    scan.place = None
    images = [dr.reconstruct(scan, "map-em", guide=guide, iterations=2).data for guide in (tmp_path / "guide.hv", mu)]
    assert error(*images) < 1e-4


@pytest.mark.parametrize("name", ["scan.h5", "scan.npy"])
def test_an_image_never_replaces_the_scan_that_it_came_from(tmp_path, name):
    dr.save(path := tmp_path / name, dr.Scan(LINES, BEAM, GRID) if name == "scan.h5" else LINES)
    before, image = path.read_bytes(), dr.reconstruct(path)
    with pytest.raises(FileExistsError, match="was read as a scan"):
        dr.save(path, image)
    assert path.read_bytes() == before


def test_a_stored_scan_opens_though_it_is_implausible(tmp_path):
    with dr.skip_checks():
        beam = dr.ParallelBeam(torch.arange(180.0), 35, 4.0)
    dr.save(tmp_path / "scan.h5", dr.Scan(PHANTOM.project(beam), beam, GRID))
    with pytest.warns(UserWarning, match="looks like degrees"):
        scan = dr.load_scan(tmp_path / "scan.h5")
    assert error(dr.reconstruct(scan, "sirt", iterations=100).data, TRUTH) < 0.15


def test_many_turns_in_stated_degrees_are_no_sign_of_another_unit(tmp_path):
    with dr.skip_checks():
        beam = dr.ParallelBeam(torch.arange(360.0).double() * np.pi / 6.1, 35, 4.0)
    dr.save(tmp_path / "y.npy", PHANTOM.project(beam))
    scan = dr.load_scan(tmp_path / "y.npy", {"angles": {"arc": 360 * 180 / 6.1}, "spacing": 4.0})
    assert torch.allclose(scan.geometry.angles, beam.angles)


def test_a_map_with_a_placeholder_for_its_size_is_refused(tmp_path):
    scan = dr.Scan(dr.projector(BEAM, GRID, attenuation=WATER)(TRUTH), BEAM, GRID, "pet")
    nibabel.save(nibabel.Nifti1Image(WATER.numpy().T[..., None], np.eye(4)), tmp_path / "mu.nii")
    for given in (tmp_path / "mu.nii", dr.Image(WATER, dr.Grid(WATER.shape))):
        with pytest.raises(ValueError, match="looks like a placeholder"):
            dr.reconstruct(scan, attenuation=given)
    with pytest.raises(ValueError, match="give its voxels' size in mm"):
        dr.reconstruct(scan, attenuation=dr.Image(WATER, dr.Grid(WATER.shape, 0.4)))


@pytest.mark.parametrize("name", ["mu.nii.gz", "mu.hv"])
def test_an_image_never_replaces_its_map(tmp_path, name):
    dr.save(tmp_path / name, dr.Image(WATER, GRID))
    image = dr.reconstruct(dr.Scan(LINES, BEAM, GRID, "pet"), iterations=1, attenuation=tmp_path / name)
    with pytest.raises(FileExistsError, match="a map or a guide"):
        dr.save(tmp_path / name, image)


INTERLACED = np.concatenate([2 * np.pi * (turn + (np.arange(32) + turn / 12) / 32) for turn in range(12)])


@pytest.mark.parametrize("angles", [np.deg2rad(23.628 * np.arange(200)), np.deg2rad(32 * np.arange(90)), INTERLACED])
def test_radians_over_many_turns_are_read_as_radians(tmp_path, angles):
    np.savez(tmp_path / "scan.npz", sino=PHANTOM.project(dr.ParallelBeam(angles, 35, 4.0)).numpy(), theta=angles)
    image = dr.reconstruct(dr.load_scan(tmp_path / "scan.npz", {"spacing": 4.0}), size=24, pixel_size=4.0)
    assert error(image.data, TRUTH) < 0.15


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.projector(dr.PETScanner(576, 44.3), dr.Grid((48, 48), 5.0)), "lengths in mm"),
        (lambda: dr.projector(dr.PETScanner(96, 300, tof=dr.TOF(9, 300, 400)), GRID), "100 ps is 15 mm"),
        (lambda: dr.projector(dr.PETScanner(96, 300, tof=dr.TOF(9, 4.5, 6)), GRID), "100 ps is 15 mm"),
        (
            lambda: dr.projector(dr.SPECTCamera(8, (2, 48), 5, 25, dr.Collimator(0.03, 1.5)), dr.Grid((2, 48, 48), 5)),
            "deep inside the grid",
        ),
        (lambda: dr.ParallelBeam(np.linspace(-7.5, 7.5, 15), 35), "looks like degrees"),
    ],
)
def test_other_units_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_negative_views_are_extended_like_positive_ones():
    narrow = dr.ParallelBeam(32, 13, 4.0)
    y, A = PHANTOM.project(narrow), dr.projector(narrow, dr.Grid((8, 8), 4.0))
    assert error(dr.FBP()(-y, A), -dr.FBP()(y, A)) < 1e-5 < error(dr.FBP(extend=False)(y, A), dr.FBP()(y, A))


def test_a_hot_spot_does_not_hide_a_faint_bodys_few_counts():
    grid = dr.Grid((64, 64), 4.0)
    discs = (dr.phantoms.Ellipse((0, 0), 100), dr.phantoms.Ellipse((40, 30), 10))
    body, spot = (dr.phantoms.Phantom([disc], unit=1).rasterize(grid) for disc in discs)
    A = dr.projector(dr.PETScanner(192, 300), grid)
    y = torch.poisson(A(body + 1000 * spot) * 2000 / A(body).sum())
    assert (dr.OSEM(2, 24)(y, A)[body > 0.99] == 0).float().mean() < 0.03
