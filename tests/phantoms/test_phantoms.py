import math

import pytest
import torch
from skimage.data import shepp_logan_phantom

import diffrecon as dr
from tests.helpers import error


@pytest.mark.parametrize(("kind", "area"), [("Ellipse", math.pi), ("Rectangle", 4), ("Triangle", 1)])
def test_image_and_projections_hold_the_area(kind, area):
    phantom = dr.phantoms.Phantom([getattr(dr.phantoms, kind)((3, -2), (9, 14), 0.5, density=2)], unit=1)
    mass = 2 * area * 9 * 14
    assert float(phantom.rasterize(dr.Grid((50, 100), (1, 0.5)), 8).sum()) / 2 == pytest.approx(mass, rel=2e-3)
    assert phantom.project(dr.ParallelBeam(7, 5000, 0.01)).sum(1) * 0.01 == pytest.approx([mass] * 7, rel=2e-3)


def test_shepp_logan_is_upright():
    brain = slice(70, 340), slice(115, 285)  # inside the skull, whose thin rim the two sample differently
    ours, theirs = dr.phantoms.shepp_logan().rasterize(dr.Grid((400, 400)), 1)[brain], shepp_logan_phantom()[brain]
    assert error(ours, theirs) < 0.12 < min(error(ours.flip(axis), theirs) for axis in (0, 1)) / 2


def test_table_one_goes_negative():
    assert dr.phantoms.dutta_1().rasterize(dr.Grid((128, 128))).min() < -0.1


@pytest.mark.parametrize("seed", range(10))
def test_random_phantoms_are_seeded_emitters(seed):
    first, second, other = (dr.phantoms.random_shapes(seed=s).rasterize(dr.Grid((48, 48))) for s in (seed, seed, 99))
    assert first.min() >= 0 and torch.equal(first, second) and not torch.equal(first, other)
