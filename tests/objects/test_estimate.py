import pytest
import torch

import diffrecon as dr
from experiments.tubes import BEAM, GRID, judge, scene
from tests.helpers import error


def test_twenty_scenes_that_fbp_cannot_show():
    truth, y = scene(0, 10)
    A, volume = dr.projector(BEAM, dr.Grid(GRID.shape[1:])), dr.objects.rasterize(truth, GRID)
    assert error(dr.FBP("hann")(y, A), volume) > 3
    assert error(A(volume), dr.objects.project(truth, BEAM, GRID)) < 0.06
    scores = judge(10, 20)
    assert scores["found"] >= 0.9 and scores["false"] <= 0.1 and 0.6 < scores["ratio"] < 1.5


def test_radius_and_density_follow_the_object():
    z = GRID.coordinates()[0].float()
    truth = dr.objects.Tube(torch.stack([z / 5, 5 + 0 * z, z], 1), 4.5 + z / 40, 1.1 - z / 100)
    (found,) = dr.objects.estimate(
        dr.simulation.gaussian_noise(dr.objects.project([truth], BEAM, GRID), 1.0), BEAM, GRID
    )
    assert error(found.radius, truth.radius) < 0.03 and error(found.density, truth.density) < 0.05


@pytest.mark.parametrize("sigma", [0, 1, 10])
def test_an_empty_scene_has_no_objects(sigma):
    assert not any(dr.objects.estimate(sigma * torch.randn(60, *BEAM.shape), BEAM, GRID) for _ in range(4))
