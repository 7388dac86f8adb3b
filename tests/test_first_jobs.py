"""What a new user meets: a guided SPECT prior, a scanner of their own, and raw projections."""

import logging

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Phantom
from tests.catalog import VOLUME, ring, spect
from tests.helpers import error

LOPSIDED = Phantom([Ellipse((4, -3), (14, 9), 0.4, 0.05), Ellipse((-8, 9), 4.0, density=0.1)], unit=1.0)


class Tomosynthesis(dr.Geometry):
    """A source moves along x, above a fixed panel."""

    def __init__(self, angles, bins, height=100.0):
        self.angles, self.bins, self.height, self.shape = angles, bins, height, (len(angles), *bins)

    def rays(self):
        along = self.height * torch.as_tensor(self.angles).float().tan()
        source = torch.stack([along, 0 * along, 0 * along + self.height], -1)[:, None, None]
        rows, columns = torch.meshgrid(*(torch.arange(n) - (n - 1) / 2 for n in self.bins), indexing="ij")
        return source, torch.stack([columns, rows, 0 * rows - 10], -1) - source

    def default_grid(self):
        return dr.Grid((3, 6, 8))


def test_a_scan_has_its_scanners_modality_unless_it_has_a_blank():
    for A, modality in ((spect(), "spect"), (ring(), "pet")):
        y = torch.ones(A.range_shape)
        assert dr.Scan(y, A.geometry, A.grid).modality == modality
        assert dr.Scan(y, A.geometry, A.grid, blank=2 * y).modality == "ct"


def test_no_patient_is_left_out_of_the_splits():
    data = dr.learning.DataModule(list(torch.rand(20, *VOLUME.shape)), spect(), counts=1e4)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    training, *held_out = (loader.dataset.indices for loader in loaders)
    # A model that was trained by an earlier release must not be scored on its training set.
    assert held_out == [[5, 6], [13, 14]]
    assert sorted(training + held_out[0] + held_out[1]) == list(range(20))


def test_air_comes_in_around_a_ct():
    grid = dr.Grid((24, 24))
    body = Phantom([Ellipse((0, 0), 0.5)]).rasterize(grid)
    patients = [{"x": body, "guide": 1000 * body - 1000}] * 8
    data = dr.learning.DataModule(patients, dr.projector(dr.ParallelBeam(8, 35), grid), noise=0.01)
    batch = next(iter(data.train_dataloader()))
    assert error(batch["guide"], 1000 * batch["x"] - 1000) < 1e-5 and error(batch["x"][0], body) > 0.01
    wider = dr.Image(patients[0]["guide"], grid, unit="HU").resample(dr.Grid((30, 30))).data
    assert wider[0, 0] == -1000 and error(wider[3:-3, 3:-3], patients[0]["guide"]) < 1e-6


def test_a_truth_in_other_units_is_refused_and_lightning_keeps_quiet(tmp_path, caplog):
    A, x = ring(), 1 + torch.rand(ring().domain_shape)
    loader, logger = DataLoader([{"y": A(x), "x": 1000 * x}]), logging.getLogger("lightning.pytorch")
    logger.addHandler(caplog.handler)
    with pytest.raises(ValueError, match="times the solver's image"):
        dr.learning.train(dr.MLEM(1, dr.Learned(1.0)), loader, tmp_path, 1, A=A, progress=False)
    logger.removeHandler(caplog.handler)
    assert "TPU" not in caplog.text and logger.isEnabledFor(logging.INFO)


def test_a_scanner_with_a_panel_works_from_the_command_line(run, tmp_path):
    scanner = Tomosynthesis([-0.2, 0.0, 0.2], (8, 12))
    np.save("y.npy", dr.projector(scanner, scanner.default_grid())(torch.ones(3, 6, 8)))
    (tmp_path / "own.yaml").write_text("{type: Tomosynthesis, angles: [-11.46, 0, 11.46]}")
    options = "y.npy", "--geometry", "own.yaml", "--values", "integrals"
    assert "bins=[8, 12], height=100.0" in run("info", *options).stdout
    assert "sirt" in run("compare", *options, "--iterations", 2).stdout
    assert dr.plot.scanner(scanner, scanner.default_grid()).axes[0].get_ylabel() == "z (mm)"
    with pytest.raises(ValueError, match="import its class"):
        dr.load_scan("y.npy", {"type": "Unheard"})


@pytest.mark.parametrize("center", [None, 31.5])
@pytest.mark.parametrize(("true", "given"), [(180, 360), (360, 180)])
def test_half_a_turn_is_told_from_a_whole_one(tmp_path, true, given, center):
    np.save(tmp_path / "y.npy", LOPSIDED.project(dr.ParallelBeam(torch.arange(120).mul(true / 120).deg2rad(), 64)))
    assert "for parallel" in " ".join(dr.load_scan(tmp_path / "y.npy", {"angles": {"arc": true}}, center=center).notes)
    with pytest.raises(ValueError, match=f"arc={true}"):
        dr.load_scan(tmp_path / "y.npy", {"angles": {"arc": given}}, center=center)


def test_a_given_axis_does_not_hide_a_reversed_turn(tmp_path):
    np.save(tmp_path / "y.npy", LOPSIDED.project(dr.FanBeam(-dr.FanBeam(120, 64, 1, 50, 100).angles, 64, 1.5, 50, 100)))
    fan = {"spacing": 1.5, "source_to_origin": 50, "source_to_detector": 100}
    dr.load_scan(tmp_path / "y.npy", fan | {"angles": {"arc": -360}}, center=31.5)
    assert dr.load_scan(tmp_path / "y.npy", fan | {"angles": {"arc": 360}}, center=31.5).guesses["angles"][1] < 0
