import math

import pytest
import torch

import diffrecon as dr


def test_the_top_right_pixel_has_positive_x_and_y():
    x = torch.zeros(5, 5)
    x[0, 3] = 1  # x = 1, y = 2
    y = dr.projector(dr.ParallelBeam([0, math.pi / 2], 9, offset=1.0), dr.Grid((5, 5)))(x)
    assert y.argmax(1).tolist() == [4 + 1 + 1, 4 + 2 + 1]


def test_a_fan_magnifies_from_a_source_below():
    disc = dr.phantoms.Phantom([dr.phantoms.Ellipse((10, -50), 0.4)], unit=1)
    assert disc.project(dr.FanBeam([0.0], 101, 1.0, 100, 200)).argmax() == 50 + 40


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dr.Grid((4,)), r"shape must be .* got \(4,\)"),
        (lambda: dr.Grid((4, 4), -1), "spacing must be .* above 0, got -1"),
        (lambda: dr.ParallelBeam(0, 4), "angles .* got 0"),
        (lambda: dr.ParallelBeam([0, math.nan], 4), "angles must be finite"),
        (lambda: dr.ParallelBeam(4, 2.5), "bins must be an integer .* got 2.5"),
        (lambda: dr.FanBeam(4, 4, 1, 100, 50), "source_to_detector must be at least .* got 50"),
        (lambda: dr.FanBeam(4, 4, 1, 10, 50, detector="curvd"), "did you mean 'curved'"),
        (lambda: dr.projector(dr.FanBeam(4, 4, 1, 10, 50), dr.Grid((64, 64))), "source outside the grid"),
        (lambda: dr.projector(dr.ParallelBeam(4, 4), dr.Grid((4, 4, 4))), "grid must be 2D"),
    ],
)
def test_impossible_geometries(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_degrees_are_refused_unless_they_are_meant():
    with pytest.raises(ValueError, match="looks like degrees"):
        dr.ParallelBeam(torch.arange(180.0), 4)
    with dr.skip_checks():
        assert dr.ParallelBeam(torch.arange(180.0), 4).angles[-1] == 179
