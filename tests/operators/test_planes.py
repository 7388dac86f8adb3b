import pytest
import torch

import diffrecon as dr
from tests.helpers import error

GRID = dr.Grid((36, 44, 50), (1.2, 1.0, 0.9))
PHANTOM = dr.phantoms.Phantom(
    [dr.phantoms.Ellipsoid((2, -3, 1), (18, 14, 16), 0.4), dr.phantoms.Ellipsoid((7, 1, 5), (6, 5, 7))], 1.0
)


def test_projections_match_exact_plane_integrals():
    planes = dr.Radon3D(40, 47, 1.1)
    assert error(dr.projector(planes, GRID)(PHANTOM.rasterize(GRID)), PHANTOM.project(planes)) < 0.01


@pytest.mark.parametrize(
    "directions", [1500, torch.randn(2500, 3, generator=torch.Generator().manual_seed(0)) * torch.tensor([1, 1, 2])]
)
def test_back_projection_gives_the_true_values(directions):
    planes, truth = dr.Radon3D(directions, 61, 0.9), PHANTOM.rasterize(GRID)
    x = dr.FBP()(PHANTOM.project(planes), dr.projector(planes, GRID))
    for value in (1, 2):
        inside = dr.GaussianBlur(GRID, 3.0)((truth == value).float()) > 0.98
        assert (x[inside].mean() - value).abs() < 0.01 * value
    assert error(x, truth) < 0.15
