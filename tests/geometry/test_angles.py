"""Angles as instruments log them."""

import math
import warnings

import pytest
import torch

import diffrecon as dr
from diffrecon.geometry._angles import coverage, likely_unit
from tests.helpers import error

GOLDEN = (math.sqrt(5) - 1) / 2


def steps(count, step, start=0):
    return start + torch.arange(count, dtype=torch.float64) * step


@pytest.mark.parametrize(
    "degrees",
    [
        steps(720, 0.25),
        steps(900, 0.2),
        steps(1500, 0.24),
        steps(1801, -0.1, 90),
        steps(977, 200 / 977, 13.3),
        steps(300, 180 * GOLDEN),
        steps(300, 360 * GOLDEN) % 360,
        steps(15, 2, -14),
        steps(1080, 1),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_unit_is_told_from_the_other(degrees, dtype):
    radians = degrees.deg2rad().to(dtype)
    assert (likely_unit(degrees.to(dtype)), likely_unit(radians)) == ("degrees", "radians")
    with pytest.raises(ValueError, match="looks like degrees"):
        dr.ParallelBeam(degrees.to(dtype), 8)
    with warnings.catch_warnings(action="error"):
        dr.ParallelBeam(radians, 8)


@pytest.mark.parametrize("step", [6, -6, 7.3])
@pytest.mark.parametrize("lowest", [0, -180])
def test_a_helix_counts_its_turns(step, lowest):
    degrees = steps(180, step, 20)
    wrapped = (degrees - lowest) % 360 + lowest
    true, logged = (dr.ConeBeam(angles.deg2rad(), 4, 1.5, 200, 300, pitch=16) for angles in (degrees, wrapped))
    assert all(torch.allclose(a, b) for a, b in zip(true.rays(), logged.rays()))


def test_a_helix_whose_turns_cannot_be_counted_says_so():
    with pytest.raises(ValueError, match="turns cannot be counted"):
        dr.ConeBeam((steps(180, 6) % 360).deg2rad()[torch.randperm(180)], 4, 1.5, 200, 300, pitch=16)


def test_every_wedge_is_left_out_and_coarse_steps_are_not():
    degrees = steps(360, 1)
    kept = degrees[((degrees < 20) | (degrees >= 60)) & ((degrees < 100) | (degrees >= 120)) & (degrees < 345)]
    found = coverage(kept.deg2rad(), 2 * math.pi)
    assert sorted(found.spans.rad2deg().round().tolist()) == [20, 40, 225]
    assert found.share.rad2deg().tolist() == pytest.approx([1] * 285)
    assert coverage(torch.cat([steps(180, 1), steps(15, 12, 180)]).deg2rad(), 2 * math.pi).complete
    assert coverage((steps(12, 30)[:, None] + steps(5, 0.01)).flatten().deg2rad(), 2 * math.pi).complete


def test_completion_takes_views_in_any_order():
    beam, order = dr.ParallelBeam(60, 41), torch.randperm(60)
    y, known = dr.phantoms.dutta_2().project(beam, dr.Grid((36, 36))), (torch.arange(60) // 10 != 2)[:, None]
    shuffled = dr.preprocessing.complete(y[order], known[order], beam.subset(order))
    assert error(shuffled, dr.preprocessing.complete(y, known, beam)[order]) < 1e-5
