"""Grids away from the axis, and axes that lean."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation
from torch.nn.functional import pad

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Ellipsoid, Phantom
from tests.catalog import PROJECTORS, SCANNER, TOF
from tests.helpers import error, with_parameters

DISCS = Phantom([Ellipse((12, -7), (7, 4), 0.5), Ellipse((9, -6), 2.0)], unit=1.0)
BALLS = Phantom([Ellipsoid((5, -4, 2), (7, 5, 4)), Ellipsoid((3, -3, 3), 2.0)], unit=1.0)


def corner_of(grid):
    """The grid less its first two pixels along each axis, and the padding that brings those back."""
    center = [float(axis[2:].mean()) for axis in grid.coordinates()[::-1]]
    return dr.Grid([n - 2 for n in grid.shape], grid.spacing, center), (2, 0) * grid.ndim


@pytest.mark.parametrize("name", [name for name in PROJECTORS if name != "biquadratic"])  # whose edges differ
def test_a_grid_off_the_axis_is_a_part_of_a_larger_one(name):
    A = PROJECTORS[name]()
    part, margins = corner_of(A.grid)
    x = torch.rand(part.shape, dtype=torch.float64)
    mu = 0.02 * torch.rand_like(x) if "attenuation" in A.replaceable() else None
    small = dr.projector(A.geometry, part, A._model, mu)
    large = dr.projector(A.geometry, A.grid, A._model, None if mu is None else pad(mu, margins))
    # SPECT's blurs reach as far as the grid's slices and depths do, and a pinhole's paths end with the grid.
    assert error(small(x), large(pad(x, margins))) < (3e-3 if "spect" in name else 1e-4 if name == "pinhole" else 1e-6)


def test_the_axial_sensitivity_follows_the_grid():
    grid = dr.Grid((5, 6, 7), 3.0, center=(2, -1, 2.2))
    events = dr.ListMode(SCANNER, [[0, 0, 1, 7, 1]])
    assert error(dr.projector(events, grid).sensitivity(), dr.projector(SCANNER, grid).sensitivity()) < 1e-5


@pytest.mark.parametrize(
    ("geometry", "solver"),
    [
        (dr.ParallelBeam(120, 100, 0.5), dr.FBP()),
        (dr.ParallelBeam(120, 100, 0.5), dr.DirectFourier()),
        (dr.FanBeam(240, 110, 0.8, 100, 160), dr.FBP()),
        (dr.PETScanner(400, 60.0), dr.FBP()),
        (dr.ConeBeam(90, (36, 60), 0.8, 200, 300), dr.FBP()),
        (dr.ConeBeam(90, (44, 60), (0.7, 0.8), 200, 300, (1, -2), tilt=0.15), dr.FBP()),
        (dr.ParallelBeam3D(60, (44, 60), 0.5, (1, -1.2), tilt=-0.15), dr.FBP()),
        (dr.SPECTCamera(90, (32, 60), 0.5, 50), dr.FBP()),
    ],
    ids=str,
)
def test_formulas_find_a_region(geometry, solver):
    flat = len(geometry.shape) == 2
    grid = dr.Grid((24, 36), 0.5, (11, -6)) if flat else dr.Grid((20, 24, 32), 0.5, (5, -4, 2.5))
    phantom = DISCS if flat else BALLS
    assert error(solver(phantom.project(geometry), dr.projector(geometry, grid)), phantom.rasterize(grid)) < 0.1


def test_a_leaning_axis_is_a_turned_scanner():
    angles, (tilt, lean) = torch.tensor([0.0, 0.7, 2.0, 4.0]).double(), (0.2, 0.5)
    cone = dr.ConeBeam(angles, (16, 20), 1.5, 50, 80, (1.0, -2.0), tilt=tilt, laminography=lean)
    upright = torch.tensor([[0, -50, 0], [2, 30, -1], [1.5, 0, 0], [0, 0, 1.5]]).double()
    turns = Rotation.from_euler("ZXY", [[angle, lean, -tilt] for angle in angles]).as_matrix()
    free, grid = dr.FreeConeBeam(upright @ torch.from_numpy(turns).mT, (16, 20)), dr.Grid((30, 44, 52), 0.5)
    assert error(dr.projector(cone, grid)(BALLS.rasterize(grid)), BALLS.project(free)) < 0.04

    far = dr.ConeBeam(angles, (16, 20), 1.0, 1e6, 1e6, (1.0, -2.0), tilt=tilt, laminography=lean)
    parallel = dr.ParallelBeam3D(angles, (16, 20), 1.0, (1.0, -2.0), tilt=tilt, laminography=lean)
    assert error(dr.projector(parallel, grid)(BALLS.rasterize(grid)), BALLS.project(far)) < 0.04


def test_laminography_gives_all_but_the_missing_cone():
    grid, beam = dr.Grid((32, 32, 32), 0.8), dr.ParallelBeam3D(120, 56, 0.6, laminography=0.5)
    z, y, x = torch.meshgrid(*grid.coordinates(), indexing="ij")
    waves = (torch.exp(-((x - 2) ** 2 + y**2 + z**2) / 30) * (0.9 * x + 0.5 * y).cos()).float()  # outside that cone
    A = dr.projector(beam, grid)
    assert error(dr.FBP()(A(waves), A), waves) < 0.2
    with pytest.raises(ValueError, match="laminography in a cone beam; use SIRT"):
        dr.FBP()(torch.ones(9, 4, 4), dr.projector(dr.ConeBeam(9, 4, 1, 50, 80, laminography=0.5), grid))


@pytest.mark.parametrize(
    "kind",
    [lambda **lean: dr.ConeBeam(3, 4, 2.1, 50, 80, **lean), lambda **lean: dr.ParallelBeam3D(3, 4, 1.3, 0.1, **lean)],
)
def test_gradients_reach_both_angles(kind):
    A = dr.projector(kind(tilt=dr.Learned(0.13), laminography=dr.Learned(0.31)), dr.Grid((5, 6, 7)))
    function, parameters = with_parameters(A, lambda A, x: A(x))
    assert len(parameters) == 2 and A.geometry.tilt == 0.13
    assert torch.autograd.gradcheck(function, (torch.rand(5, 6, 7).double(), *parameters), fast_mode=True)


def test_files_give_the_angles_in_degrees(tmp_path):
    dr.save(tmp_path / "y.npy", torch.zeros(8, 4, 6))
    scan = dr.load_scan(tmp_path / "y.npy", {"laminography": 30, "tilt": 1}, center=3.0)
    assert (scan.geometry.laminography, scan.geometry.offset) == (pytest.approx(math.pi / 6), (0, 0.5))
    with pytest.raises(ValueError, match=r"radians.*math\.radians"):
        dr.ConeBeam(3, 4, 2.0, 50, 80, laminography=30)


@pytest.mark.parametrize("ending", [".h5", ".nii.gz", ".hv", ".tif", ".png"])
def test_an_image_keeps_its_place(tmp_path, ending):
    grid = dr.Grid((24, 36), 0.5, (11, -6))
    dr.save(tmp_path / f"x{ending}", dr.Image(DISCS.rasterize(grid), grid))
    back, whole = dr.load_image(tmp_path / f"x{ending}"), dr.Grid((40, 44))
    assert back.grid == grid and error(back.resample(whole).data, DISCS.rasterize(whole)) < 0.05


def test_two_volumes_meet_in_the_patient(tmp_path):
    grids = dr.Grid((20, 24, 32), 0.5, (5, -4, 2.5)), dr.Grid((40, 44, 52), 0.5)
    for k, grid in enumerate(grids):
        dr.save(tmp_path / f"{k}.nii", dr.Image(BALLS.rasterize(grid), grid))
    part, whole = (dr.load_image(tmp_path / f"{k}.nii") for k in range(2))
    assert error(whole.resample(part).data, part.data) < 1e-4
    assert error(whole.resample(part.grid).affine, part.affine) < 1e-6


def test_grids():
    assert dr.Grid((2, 3)) == dr.Grid((2, 3), center=(0, 0)) != dr.Grid((2, 3), center=(1, 0))
    with pytest.raises(ValueError, match=r"center must be \(x, y, z\)"):
        dr.Grid((2, 3, 4), center=(1, 2))
    with pytest.raises(ValueError, match="must lie on the projector's grid"):
        dr.projector(
            dr.PETScanner(8, 9.0, tof=TOF),
            dr.Grid((2, 2), center=(1, 0)),
            attenuation=dr.Image(torch.zeros(2, 2), dr.Grid((2, 2))),
        )


def test_the_axis_is_found_on_a_tilted_panel():
    cone = dr.ConeBeam(120, (36, 48), 1.5, 100, 150, offset=(0, -3), tilt=0.15)
    ball = dr.phantoms.Phantom([dr.phantoms.Ellipsoid((4, 2, 3), (9, 7, 8))], unit=1.0)
    guess = dr.ConeBeam(120, (36, 48), 1.5, 100, 150, tilt=0.15)
    assert dr.find_center(ball.project(cone), guess) == pytest.approx(21.5, abs=0.1)
