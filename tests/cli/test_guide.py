"""``--guide``."""

import nibabel
import numpy as np
import pytest
import torch

import diffrecon as dr
from diffrecon.scans import placement_of
from tests.helpers import error

GRID = dr.Grid((5, 16, 16), (6.0, 8.0, 8.0))


@pytest.fixture
def truth(run):
    x = dr.phantoms.random_ellipsoids(12, seed=3).rasterize(GRID)
    scanner = dr.PETScanner(48, 100.0, 3, 12.0)
    dr.save("scan.h5", dr.Scan(torch.poisson(dr.projector(scanner, GRID)(x)), scanner, GRID, "pet"))
    dr.save("aligned.npy", x)
    return x


def reconstruct(run, *flags):
    result = run("reconstruct", "scan.h5", "-o", "x.h5", "--force", "--iterations", 3, *flags)
    assert result.exit_code == 0, result.output
    return dr.load_image("x.h5"), result.stderr


def save_as_another_program_would(path, x, centre):
    """In RAS order, with a margin on one side of each axis, and the middle of ``x`` at ``centre``."""
    data = np.pad(x.numpy().T[::-1, ::-1], [(6, 0), (0, 4), (2, 0)])
    affine = np.diag([*GRID.spacing[::-1], 1])
    affine[:3, 3] = centre - affine.diagonal()[:3] * np.array([6 + 7.5, 7.5, 2 + 2])
    nibabel.save(nibabel.Nifti1Image(data, affine), path)


@pytest.mark.parametrize("method", ["bsrem", "kernel-em"])
def test_a_guide_is_placed_by_its_affine(run, truth, method):
    save_as_another_program_would("t1.nii", truth, np.zeros(3))
    image, said = reconstruct(run, "--guide", "t1.nii", "--method", method)
    expected, _ = reconstruct(run, "--guide", "aligned.npy", "--method", method)
    assert "covers 100%" in said and error(image.data, expected.data) < 0.02


def test_the_attenuation_map_gives_the_scan_its_place(run, truth):
    centre = np.array([200.0, -30.0, 900.0])
    save_as_another_program_would("t1.nii", truth, centre)
    mu = dr.Image(torch.zeros(GRID.shape), GRID)
    mu.affine = placement_of(mu)
    mu.affine[:3, 3] += torch.from_numpy(centre)
    dr.save("mu.nii", mu)
    image, said = reconstruct(run, "--guide", "t1.nii", "--attenuation", "mu.nii")
    assert "bowsher" in said and torch.allclose(image.affine, mu.affine)
    assert error(image.data, reconstruct(run, "--guide", "aligned.npy")[0].data) < 0.02
    assert "no place in the patient" in run("reconstruct", "scan.h5", "--guide", "t1.nii", "-o", "y.h5").stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--guide", "aligned.npy", "--method", "osem"], "--guide has no effect"),
        (["--method", "kernel-em"], "pass --guide"),
        (["--guide", "small.npy"], "must have the image's shape"),
    ],
)
def test_bad_guides(run, truth, flags, message):
    dr.save("small.npy", truth[:, :8])
    result = run("reconstruct", "scan.h5", "-o", "x.h5", *flags)
    assert result.exit_code == 1 and message in result.output
