"""``dr.default_solver``."""

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import diffrecon as dr
from diffrecon.cli import main
from tests.helpers import error

GRID, BEAM = dr.Grid((24, 24)), dr.ParallelBeam(32, 35)
CLEAN = dr.projector(BEAM, GRID)(dr.phantoms.dutta_2().rasterize(GRID))


@pytest.mark.parametrize(("modality", "method"), [("pet", None), ("pet", "bsrem"), ("ct", "tv")])
def test_it_gives_the_image_of_the_command_line(tmp_path, modality, method):
    scan = dr.Scan(dr.simulation.poisson_noise(CLEAN, seed=0), BEAM, GRID, modality)
    dr.save(tmp_path / "scan.h5", scan)
    flags = ["--method", method] if method else []
    CliRunner().invoke(main, ["reconstruct", str(tmp_path / "scan.h5"), "-o", str(tmp_path / "x.npy"), *flags])
    x = dr.default_solver(scan, method)(scan.data, scan.projector())
    assert error(torch.from_numpy(np.load(tmp_path / "x.npy")), x) < 1e-6


def test_the_noise_level_is_that_of_the_data():
    beam = dr.ParallelBeam(200, 100)
    scan = dr.Scan(5 + 0.3 * torch.randn(beam.shape), beam, GRID)
    assert dr.default_solver(scan, "minimum-variance").noise_sigma.setting() == pytest.approx(0.3, rel=0.03)


def test_a_scan_without_a_formula_gets_an_iterative_method():
    for pitch, kind in ((0, dr.FBP), (5, dr.CGLS)):
        cone = dr.ConeBeam(8, 6, 2.0, 50, 100, pitch=pitch)
        assert type(dr.default_solver(dr.Scan(torch.ones(cone.shape), cone, cone.default_grid()))) is kind


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"subsets": 3}, "not for `method=fbp`"),
        ({"iteration": 3}, "did you mean 'iterations'"),
        ({"method": "osm"}, "osem"),
    ],
)
def test_what_does_not_apply_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        dr.default_solver(dr.Scan(CLEAN, BEAM, GRID), **arguments)


def test_masked_air_says_nothing_of_the_noise():
    y = 5 + 0.3 * torch.randn(200, 100)
    y[:, 30:] = 0
    solver = dr.default_solver(dr.Scan(y, dr.ParallelBeam(200, 100), GRID), "minimum-variance")
    assert solver.noise_sigma.setting() == pytest.approx(0.3, rel=0.15)
