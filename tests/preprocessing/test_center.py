import math

import pytest
import torch

import diffrecon as dr


@pytest.mark.parametrize("turn", [math.pi, 2 * math.pi])
@pytest.mark.parametrize(("bins", "offset"), [(200, -21.3), (161, 6.75), (100, 4.4)])
def test_finds_the_axis_even_when_truncated(turn, bins, offset):
    geometry = dr.ParallelBeam(torch.arange(240) * turn / 240, bins, offset=offset)
    y = dr.simulation.gaussian_noise(dr.phantoms.random_shapes(seed=2).project(geometry, dr.Grid((128, 128))), 0.2)
    assert dr.find_center(y, geometry.angles) == pytest.approx((bins - 1) / 2 + offset, abs=0.3)


def test_a_limited_angle_is_refused():
    with pytest.raises(ValueError, match="must span about 180°"):
        dr.find_center(torch.rand(50, 30), torch.linspace(0, 1, 50))
