import math
import re

import numpy as np
import pytest
import torch

import diffrecon as dr
from tests.io.drawn_scans import integrals


@pytest.mark.parametrize("turn", [math.pi, 2 * math.pi])
@pytest.mark.parametrize(("bins", "offset"), [(200, -21.3), (161, 6.75), (100, 4.4)])
def test_finds_the_axis_even_when_truncated(turn, bins, offset):
    geometry = dr.ParallelBeam(torch.arange(240) * turn / 240, bins, offset=offset)
    y = dr.simulation.gaussian_noise(dr.phantoms.random_shapes(seed=2).project(geometry, dr.Grid((128, 128))), 0.2)
    assert dr.find_center(y, geometry.angles) == pytest.approx((bins - 1) / 2 + offset, abs=0.3)


def test_a_limited_angle_is_refused():
    with pytest.raises(ValueError, match="must span about 180°"):
        dr.find_center(torch.rand(50, 30), torch.linspace(0, 1, 50))


@pytest.mark.parametrize("fan", [None, 600])
@pytest.mark.parametrize("offset", [77, -90, 112.4])
def test_half_acquisition(fan, offset):
    random, radius, degrees = np.random.default_rng(0), 0.85 * (128 + abs(offset)), np.arange(360.0)
    pores = [(*random.uniform(-0.6, 0.6, 2) * radius, size, -0.8) for size in random.uniform(3, 9, 40)]
    y = integrals(degrees, 256, offset, [(3, -2, radius, 1), *pores], fan) + random.normal(0, 1, (360, 256))
    geometry = dr.FanBeam(360, 256, 1.5, fan, 1.5 * fan) if fan else np.deg2rad(degrees)
    assert dr.find_center(y, geometry) == pytest.approx(127.5 + offset, abs=0.25)


@pytest.mark.parametrize("pitch", [0, 14])
def test_cones_and_helices(pitch):
    cone = dr.ConeBeam(torch.arange(180) * math.pi / 45, (24, 48), 1.5, 150, 225, offset=(3, -6.3), pitch=pitch)
    y = dr.phantoms.random_ellipsoids(seed=1).project(cone, dr.Grid((36, 36, 36)))
    assert dr.find_center(y, cone) == pytest.approx(23.5 - 4.2, abs=0.25)


def test_a_scan_of_150_degrees():
    y = integrals(np.arange(150.0), 96, 5.5, [(9, -4, 25, 1), (15, 0, 6, 1)])
    assert dr.find_center(y, np.deg2rad(np.arange(150.0))) == pytest.approx(53, abs=0.25)


def test_noise_alone_gives_a_warning():
    with pytest.warns(UserWarning, match="hardly determine"):
        dr.find_center(torch.randn(90, 64), torch.arange(90) * math.pi / 45)


def test_the_measured_fuse_is_centred_and_sharp(run, unlisted):
    flags = ["--spacing", 0.044, "--source-to-origin", 70, "--source-to-detector", 112, "--filter", "hann"]
    path = unlisted("ct-cone-fuse") / "projections.npz"
    said = run("reconstruct", path, *flags, "-o", "found.npy").stderr
    run("reconstruct", path, *flags, "--center", 76, "-o", "off.npy")
    assert float(re.search(r"column ([\d.]+)", said)[1]) == pytest.approx(73, abs=0.5)
    wire = [np.load(name)[120:180].max((1, 2)).mean() for name in ("found.npy", "off.npy")]
    assert wire[0] > 1.5 * wire[1]
