"""Helices, cone beams in slabs, the limit on memory, and the gridding of large parallel scans."""

import math

import numpy as np
import pytest
import torch

import diffrecon as dr
from diffrecon.geometry import helix_map, wedges_of
from diffrecon.operators import helix_backprojector
from diffrecon.reconstruction import _memory
from diffrecon.solvers.analytic import slabs
from tests.ct import made


def helix(pitch, rows=12, bins=48, per_turn=90, length=40, **options):
    """``pitch`` counts in the heights that the panel covers at the axis."""
    views = round((length / abs(pitch * rows) + 0.6) * per_turn)
    angles = torch.arange(views).double() * 2 * math.pi / per_turn
    return dr.ConeBeam(angles, (rows, bins), 2.0, 3 * bins, 6 * bins, pitch=pitch * rows, **options)


@pytest.mark.parametrize(("pitch", "options"), [(1, {}), (-0.6, {"offset": (3.0, -2.5)}), (1.3, {"tilt": 0.02})])
def test_a_helix_matches_a_closed_form(pitch, options):
    cone, body = helix(pitch, bins=96, per_turn=180, **options), made.parts(46, 1.0, length=9)
    image = dr.reconstruct(dr.Scan(body.project(cone), cone, dr.Grid((20, 96, 96))))
    assert image.solver.startswith("FBP")
    assert made.error_of(image, body) < 0.05


def test_a_helix_that_misses_lines_is_left_to_an_iterative_method():
    A = dr.projector(cone := helix(2.2), dr.Grid((8, 16, 16)))
    with pytest.raises(ValueError, match="pitch of at most"):
        dr.FBP()(torch.zeros(cone.shape), A)
    assert isinstance(dr.default_solver(dr.Scan(torch.ones(cone.shape), cone, A.grid)), dr.CGLS)


@pytest.mark.parametrize(
    ("backend", "dtype"), [("numba", torch.float32), ("numba", torch.float64), ("triton", torch.float64)]
)
def test_the_helixs_kernels_match_the_plain_formula_both_ways(backend, dtype, device):
    if backend == "numba" and device.type != "cpu":
        pytest.skip("Numba runs on the CPU")
    cone = helix(-0.8, rows=5, bins=12, per_turn=8, length=6, offset=(1.0, 0.5))
    table = helix_map(cone, wedges_of(cone, 3), dr.Grid((19, 7, 9), (0.5, 1.5, 1.2), (1, 0, -1)), margin=1)
    fast, plain = (helix_backprojector(table, name) for name in (backend, "torch"))
    y, x = (torch.randn(2, *shape, dtype=dtype, device=device) for shape in fast.shapes)
    assert made.miss(fast(y), plain(y)) < 1e4 * torch.finfo(dtype).eps
    assert made.miss(fast(x, True), plain(x, True)) < 1e4 * torch.finfo(dtype).eps


@pytest.fixture
def thin_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "_ENOUGH", 4 * 7 * 48 * 48)
    monkeypatch.setattr(_memory, "LARGE", 0)
    monkeypatch.setattr("diffrecon.reconstruction._stream._is_large", lambda shape, options: options.memory)


def circle(views=72, arc=360, **options):
    return dr.ConeBeam(torch.arange(views) * math.radians(arc) / views, (24, 48), 2.0, 100, 200, **options)


@pytest.mark.parametrize(
    ("cone", "radius", "options"),
    [
        (circle(), 20, {"filter": "hann"}),
        (circle(arc=-230, offset=(5.0, 3.0)), 18, {"size": 36}),
        (circle(offset=30.0), 30, {}),
        (circle(tilt=0.04), 18, {}),
        (circle(), 40, {}),
        (circle(), 20, {"stripes": 5}),
        (circle(), 20, {"paganin": {"delta_beta": 1e5, "distance": 100, "energy": 1}}),
        (helix(1), 20, {}),
    ],
    ids=["circle", "short", "half", "tilted", "truncated", "stripes", "phase", "helix"],
)
def test_a_streamed_cone_gives_the_whole_scans_volume(tmp_path, thin_slabs, cone, radius, options):
    counts = made.counts_of(made.parts(radius, 0.02, length=0.5).project(cone))
    counts[:, 5, 7] = 0
    path = made.exchange(tmp_path / "a.h5", counts)
    whole, streamed = (dr.reconstruct(path, geometry=cone, memory=limit, **options) for limit in (None, 1))
    assert streamed.grid == whole.grid
    assert made.miss(streamed.data, whole.data) < (0.01 if radius == 40 or "paganin" in options else 1e-4)


def test_a_survey_of_few_rows_finds_the_axis_and_the_direction(tmp_path, thin_slabs, monkeypatch):
    monkeypatch.setattr("diffrecon.io._in_parts._SURVEYED", 0)
    body = made.parts(18, 0.02, length=0.5)
    np.save(tmp_path / "a.npy", made.counts_of(body.project(circle(arc=-360, offset=3.0))))
    image = dr.reconstruct(tmp_path / "a.npy", spacing=2.0, source_to_origin=100, source_to_detector=200, memory=1)
    assert made.error_of(image, body) < 0.1


@pytest.mark.parametrize("ending", [".h5", ".npy", ".tif", ".nii", ".nii.gz", ".hv"])
def test_a_volume_that_is_written_in_blocks_reads_back(tmp_path, monkeypatch, ending):
    monkeypatch.setattr("diffrecon.io._mapped._BLOCK", 50)
    image = dr.Image(torch.rand(5, 4, 6), dr.Grid((5, 4, 6)), unit="1/mm")
    dr.save(tmp_path / f"a{ending}", image)
    read = dr.load_image(tmp_path / f"a{ending}")
    assert torch.equal(read.data, image.data)
    assert read.unit == (None if ending == ".npy" else "1/mm")


def test_what_cannot_fit_is_refused_before_it_is_read(tmp_path, run):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint16, (500, 400, 400))
    cone = "--source-to-origin", 1000, "--source-to-detector", 2000
    result = run("reconstruct", "a.npy", *cone, "--method", "cgls", "--memory", 2, "-o", "a.h5")
    assert "cgls on the whole scan would take 8.58 GiB of memory, and the limit is 2 GiB (--memory)" in result.stderr
    scan = dr.Scan(torch.zeros(circle().shape), circle(), circle().default_grid())
    with pytest.raises(ValueError, match="a single slice"):
        dr.reconstruct(scan, memory=0.001)


def test_a_limit_on_memory_takes_a_parallel_stack_in_slabs(tmp_path):
    path = made.exchange(tmp_path / "a.h5", made.counts_of(made.parallel_lines(made.parts(26, 0.02), 90, 64, 64)))
    with pytest.raises(ValueError, match="would take"):
        dr.reconstruct(dr.load_scan(path), "cgls", memory=0.008)
    assert made.miss(dr.reconstruct(path, memory=0.008).data, dr.reconstruct(path).data) < 0.01


@pytest.mark.parametrize(
    ("views", "grid"),
    [(300, dr.Grid((256, 256))), (60, dr.Grid((261, 300), (1.2, 0.8), (5, -9))), (200, dr.Grid((256, 257), 0.4))],
)
def test_the_gridding_kernel_matches_the_general_transform(views, grid):
    A, y = dr.projector(dr.ParallelBeam(views, 256, offset=0.7), grid), torch.randn(2, views, 256)
    solver = dr.DirectFourier(extend=False)
    assert made.miss(solver(y, A), solver(y.double(), A)) < 3e-3


def test_a_large_parallel_scan_is_gridded_unless_fbp_is_asked_for():
    beam, grid = dr.ParallelBeam(720, 1024), dr.Grid((1024, 1024))
    scan = dr.Scan(dr.phantoms.shepp_logan().project(beam, grid), beam, grid)
    image, by_fbp = dr.reconstruct(scan), dr.reconstruct(scan, filter="ramp")
    assert (image.solver[:6], by_fbp.solver[:3]) == ("Direct", "FBP")
    assert made.miss(image.data[150:-150, 150:-150], by_fbp.data[150:-150, 150:-150]) < 0.03


@pytest.mark.parametrize(("turn", "rise"), [(-1, 1), (1, -1), (-1, -1)])
def test_the_data_decide_how_a_helix_winds(tmp_path, turn, rise):
    cone = helix(1, length=24)
    np.save(tmp_path / "a.npy", made.parts(20, 0.02).project(cone))
    lengths = {"spacing": 2.0, "source_to_origin": 144, "source_to_detector": 288, "pitch": rise * cone.pitch}
    found = dr.load_scan(tmp_path / "a.npy", lengths | {"angles": turn * cone.angles.rad2deg()}).geometry
    assert torch.allclose(found.rays()[0], cone.rays()[0])
