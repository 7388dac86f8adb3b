import math
import random

import pytest
import torch

import diffrecon as dr
from tests.helpers import dot_mismatch, error

GRID = dr.Grid((40, 56, 60), (1.2, 1.0, 0.9))
BODY, SPOT = (
    dr.phantoms.Ellipsoid((2, -3, 1), (22, 18, 19), 0.4),
    dr.phantoms.Ellipsoid((9, 4, 6), (6, 5, 7), density=1.0),
)
PHANTOM = dr.phantoms.Phantom([BODY, SPOT], unit=1.0)


@pytest.mark.parametrize("pitch", [0, 20])
def test_projections_match_exact_integrals(pitch):
    cone = dr.ConeBeam(20, (50, 70), (1.7, 1.5), 120, 200, (2.0, -3.0), pitch)
    grids = GRID, dr.Grid((80, 112, 120), (0.6, 0.5, 0.45))
    coarse, fine = (error(dr.projector(cone, grid)(PHANTOM.rasterize(grid)), PHANTOM.project(cone)) for grid in grids)
    assert fine < 0.6 * coarse < 0.015


def test_the_middle_row_is_the_fan_and_rows_grow_with_z():
    x = torch.rand(3, 20, 22)
    y = dr.projector(dr.ConeBeam(9, (3, 31), 1.5, 100, 150, 0.8), dr.Grid(x.shape))(
        x * torch.tensor([0, 1, 9])[:, None, None]
    )
    assert error(y[:, 1], dr.projector(dr.FanBeam(9, 31, 1.5, 100, 150, 0.8), dr.Grid((20, 22)))(x[1])) < 1e-5
    assert y[:, 2].sum() > 20 * y[:, 0].sum()


@pytest.mark.parametrize("angles", [120, torch.linspace(0.3, 0.3 + 1.25 * math.pi, 90)])
@pytest.mark.parametrize("magnification", [1.3, 3.0])
def test_fdk_gives_the_true_values(angles, magnification):
    cone = dr.ConeBeam(angles, (56, 72), magnification, 150, 150 * magnification, (1.0, -2.0))
    x, truth = dr.FBP()(PHANTOM.project(cone), dr.projector(cone, GRID)), PHANTOM.rasterize(GRID)
    for value in (1, 2):
        inside = (dr.GaussianBlur(GRID, 3.0)((truth == value).float()) > 0.98)[16:26]
        assert (x[16:26][inside].mean() - value).abs() < 0.01 * value
    assert error(x[16:26], truth[16:26]) < 0.1


def test_a_helix_names_a_solver_that_suits():
    A = dr.projector(dr.ConeBeam(8, 8, 1.0, 100, 150, pitch=5), dr.Grid((4, 4, 4)))
    with pytest.raises(ValueError, match="SIRT or CGLS"):
        dr.FBP()(torch.ones(8, 8, 8), A)


@pytest.mark.parametrize("seed", range(12))
def test_random_orbits_agree_with_the_reference(seed):
    """Most of these take the kernel for upright panels, and those with very fine or coarse rows do not."""
    draw = random.Random(seed)
    grid = dr.Grid([draw.randint(1, 40) for _ in range(3)], (1.0, draw.uniform(0.7, 1.3), draw.uniform(0.7, 1.3)))
    angles = [draw.choice([draw.uniform(-7, 7), draw.randint(0, 7) * math.pi / 4]) for _ in range(5)]
    bins, spacing = (draw.randint(1, 70), draw.randint(1, 30)), (0.9 + 0.28 * seed, draw.uniform(1, 3))
    cone = dr.ConeBeam(angles, bins, spacing, 200, 400, (draw.uniform(-1, 1) * (seed % 2), 0.2), draw.choice([0, 20]))
    A, plain = dr.projector(cone, grid), dr.projector(cone, grid, backend="torch")
    x, y = torch.randn(2, *grid.shape), torch.randn(2, *cone.shape)
    assert error(A(x), plain(x)) < 2e-5 and error(A.H(y), plain.H(y)) < 2e-5
    assert dot_mismatch(A, torch.float32, (2,)) < 1e-5
