import math

import pytest
import scipy.io
import torch
from skimage.transform import iradon

import diffrecon as dr
from tests.helpers import error

GRID = dr.Grid((90, 120), (1.1, 0.9))
DISC = dr.phantoms.Phantom([dr.phantoms.Ellipse((12, -9), (28, 20), 0.4, density=3)], unit=1)
INSIDE = dr.phantoms.Phantom([dr.phantoms.Ellipse((12, -9), (22, 14), 0.4)], unit=1).rasterize(GRID) == 1
UNEVEN = math.pi * torch.linspace(0, 1, 300)[:-1] ** 1.6

GEOMETRIES = {
    "few views": dr.ParallelBeam(60, 160, 0.8, offset=3.3),
    "many views": dr.ParallelBeam(400, 90, 1.5),
    "uneven": dr.ParallelBeam(UNEVEN, 160),
    "both ends": dr.ParallelBeam(torch.linspace(0, 2 * math.pi, 121), 160),
    "270 degrees": dr.ParallelBeam(torch.linspace(0, 1.5 * math.pi, 200), 160),
    "half detector": dr.ParallelBeam(torch.arange(360) * math.pi / 180, 80, offset=25),
    "fan": dr.FanBeam(200, 200, 1.2, 300, 450, offset=-4),
    "wide fan": dr.FanBeam(torch.linspace(0, 2 * math.pi, 361), 250, 3, 100, 400),
    "curved": dr.FanBeam(360, 250, 2, 100, 400, offset=5, detector="curved"),
    "short scan": dr.FanBeam(torch.linspace(1, 1 + math.pi + 0.8, 250), 200, 1.2, 150, 300),
    "curved short scan": dr.FanBeam(-torch.linspace(0, math.pi + 0.9, 250), 200, 1.2, 150, 300, detector="curved"),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_returns_the_true_values(name):
    y = DISC.project(GEOMETRIES[name])
    x = dr.FBP()(y, dr.projector(GEOMETRIES[name], GRID))
    assert (x[INSIDE] - 3).abs().max() < 0.03
    assert error(x, DISC.rasterize(GRID)) < 0.15


@pytest.mark.parametrize("name", ["few views", "curved"])
def test_back_ends_agree(name):
    y = DISC.project(GEOMETRIES[name])
    assert error(*(dr.FBP()(y, dr.projector(GEOMETRIES[name], GRID, backend=b)) for b in ("auto", "torch"))) < 1e-4


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_filters_match_scikit_image(name):
    grid = dr.Grid((101, 101))
    A = dr.projector(dr.ParallelBeam(90, 151), grid)
    y = A(dr.phantoms.shepp_logan().rasterize(grid))
    assert error(dr.FBP(name)(y, A), iradon(y.numpy().T, output_size=101, filter_name=name, circle=False)) < 0.005


def test_matches_the_authors_image_of_a_measured_fan_scan(data):
    scan = dr.load_scan(data / "ct-fan-htc/htc2022_ta_full.mat")
    theirs = torch.tensor(scipy.io.loadmat(data / "ct-fan-htc/htc2022_ta_full_recon_fbp.mat")["reconFullFbp"])
    ours = dr.FBP()(scan.data, scan.projector()) * scan.grid.spacing[0]
    inside = torch.hypot(*torch.meshgrid(*dr.Grid((512, 512)).coordinates(), indexing="ij")) < 250
    assert error(ours[inside], theirs[inside]) < 0.02
