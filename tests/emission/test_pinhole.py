"""The pinhole camera against STIR and closed forms, and cameras with several photopeaks."""

import math
from dataclasses import replace

import pytest
import torch

import diffrecon as dr
from tests.helpers import error

GRID = dr.Grid((21, 21, 21), 1.0)


def test_it_matches_stir_and_reconstructs_its_phantom(data, tmp_path):
    truth, scan = (
        dr.load_image(data / "spect-pinhole" / "activity.hv"),
        dr.load_scan(data / "spect-pinhole" / "projections.hs"),
    )
    # STIR's hole turns the other way than its header says, and its bins are not turned over.
    camera = dr.PinholeCamera(torch.deg2rad(180 - 6 * torch.arange(60.0)), (56, 64), 1.5, 32, 64, 1.2)
    grid, counts = dr.Grid(truth.grid.shape, 0.75), scan.data.flip(-1) * 0.75**3 / 3402.8
    assert error(dr.projector(camera, grid)(truth.data), counts) < 0.015
    dr.save(tmp_path / "scan.h5", dr.Scan(counts, camera, grid))
    image = dr.reconstruct(tmp_path / "scan.h5")
    assert error(image.data, truth.data) < 0.25 and image.data.sum() / truth.data.sum() == pytest.approx(1, abs=0.01)
    named = dr.load_scan(
        data / "spect-pinhole" / "projections.hs",
        {"type": "PinholeCamera", "radius": 32, "focal_length": 64, "diameter": 1.2},
    )
    assert named.geometry.shape == camera.shape and image.unit == "photons/mm³"


@pytest.mark.parametrize("mu", [None, 0.03])
def test_a_point_falls_where_each_hole_throws_it(mu):
    holes, point = [(4.0, -9.0), (-5.0, 8.0)], torch.tensor([3.0, -2.0, 4.0])
    camera = dr.PinholeCamera([0.0], 120, 1.0, 40, 50, 1.5, holes=holes, aims=[(0, 0), (2, 3)], resolution=1.0)
    z, y, x = torch.meshgrid(*GRID.coordinates(), indexing="ij")
    source = torch.exp(-((x - point[0]) ** 2 + (y - point[1]) ** 2 + (z - point[2]) ** 2) / 2).float()
    picture, places = dr.projector(camera, GRID, attenuation=mu)(source / source.sum())[0], torch.arange(120) - 59.5
    for (up, across), aim in zip(holes, camera.aims):
        way, axis = torch.tensor([across, 40, up]) - point, torch.tensor([across - aim[1], 40, up - aim[0]])
        spot = point + way * (90 - point[1]) / way[1]
        near = picture * (torch.hypot(places[:, None] - spot[2], places - spot[0]) < 12)
        survival = math.exp(-(mu or 0) * (10.5 - point[1]) * way.norm() / way[1])
        expected = 1.5**2 * (way @ axis) / (16 * way.norm() ** 3 * axis.norm()) * survival
        assert near.sum() == pytest.approx(float(expected), rel=0.01)
        assert [near.sum(1) @ places / near.sum(), near.sum(0) @ places / near.sum()] == pytest.approx(
            spot[[2, 0]].tolist(), abs=0.1
        )


def test_a_hole_in_the_grid_is_refused():
    with pytest.raises(ValueError, match="pass through"):
        dr.projector(dr.PinholeCamera(4, 16, 1.0, 9, 20, 1.0), GRID)


def test_several_peaks_are_the_sum_of_their_cameras(tmp_path):
    grid, blurs = dr.Grid((6, 12, 12), 12.0), [dr.Collimator(0.02, 2.0), dr.Collimator(0.04, 3.0, intrinsic=2.0)]
    x, mu = torch.rand(grid.shape), 0.0137 * torch.rand(grid.shape)
    camera = dr.SPECTCamera(
        8, (6, 12), 12.0, 120, blurs[0], peaks=[dr.Photopeak(150, 1), dr.Photopeak(300, 0.5, blurs[1])]
    )
    dr.save(tmp_path / "scan.h5", dr.Scan(torch.zeros(camera.shape), camera, grid, attenuation=mu))
    each = [  # water has 0.1505, 0.1370 and 0.1186 per cm at 150, 200 and 300 keV
        share * dr.projector(dr.SPECTCamera(8, (6, 12), 12.0, 120, blur), grid, attenuation=mu * water / 0.1370)(x)
        for share, blur, water in zip((2 / 3, 1 / 3), blurs, (0.1505, 0.1186))
    ]
    assert error(dr.load_scan(tmp_path / "scan.h5").projector()(x), sum(each)) < 1e-5
    scan = replace(dr.load_scan(tmp_path / "scan.h5"), data=sum(each))
    assert "not modelled: scatter" in dr.reconstruct(scan, holes=(2.9, 40.6, "Lead")).notes


@pytest.mark.parametrize(
    ("holes", "energy", "published"), [((1.11, 24.05), 140, 7.5), ((2.94, 40.64), 140, 12.5), ((1.45, 24.05), 140, 9.4)]
)
def test_collimators_have_the_resolution_of_their_data_sheets(holes, energy, published):
    """Siemens' LEHR, medium-energy and LEAP collimators at 10 cm."""
    fwhm = 2.355 * dr.Collimator.from_holes(*holes, energy=energy).sigma(torch.tensor(100.0))
    assert fwhm == pytest.approx(published, rel=0.08)
