"""Direct Fourier reconstruction, rebinning and plain back-projection."""

import pytest
import torch

import diffrecon as dr
from tests.helpers import error

GRID = dr.Grid((60, 72), (1.1, 0.9))
PHANTOM = dr.phantoms.random_ellipses(6, seed=3)
PARALLELS = [
    dr.ParallelBeam(180, 130, 0.7, offset=2.3),
    dr.ParallelBeam(torch.arange(201) * (2 * torch.pi / 201), 130, 0.7, offset=0.4),
    dr.ParallelBeam(50, 130, 0.7),  # so few that further ones are interpolated
]
FANS = [
    dr.FanBeam(360, 150, 1.1, 120, 210, offset=1.7),
    dr.FanBeam(torch.linspace(0.5, 4.6, 260), 150, 1.1, 120, 210, detector="curved"),
]


@pytest.mark.parametrize("geometry", [*PARALLELS, *FANS])
def test_direct_fourier_gives_the_image(geometry):
    x, truth = (
        dr.DirectFourier()(PHANTOM.project(geometry, GRID), dr.projector(geometry, GRID)),
        PHANTOM.rasterize(GRID),
    )
    assert error(x, truth) < 0.07
    assert float(x.sum()) == pytest.approx(float(truth.sum()), rel=0.01)


@pytest.mark.parametrize("fan", FANS)
def test_rebinned_fans_match_exact_parallel_rays(fan):
    y, beam = dr.preprocessing.fan_to_parallel(PHANTOM.project(fan, GRID), fan)
    assert error(y, PHANTOM.project(beam, GRID)) < 0.015


def test_plain_back_projection_blurs_by_the_inverse_distance():
    grid = dr.Grid((65, 65))
    A = dr.projector(dr.ParallelBeam(360, 93), grid)
    x = dr.BackProjection()(dr.phantoms.Phantom([dr.phantoms.Ellipse((0, 0), 2.0)], 1.0).project(A.geometry), A)
    assert float(x[32, 42] / x[32, 52]) == pytest.approx(2, rel=0.03)
