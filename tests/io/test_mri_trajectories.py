"""ISMRMRD files with trajectories, written by that format's own package."""

import math

import ismrmrd
import nibabel
import numpy as np
import pytest
import torch

import diffrecon as dr
from experiments.spiral import measured_spiral, sharpness
from tests.helpers import error

PLANE, BOX = dr.Grid((32, 32), 3.0), dr.Grid((6, 16, 16), (5.0, 3.0, 3.0))


def write(path, grid, lines, trajectory="radial", oversampling=1):
    """Each line is its samples, its trajectory with y down the rows, and its counters."""
    xsd, shape, sides = ismrmrd.xsd, (1, *grid.shape)[-3:], (5.0, *grid.extent)[-3:]

    def space(factor):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=factor * shape[2], y=shape[1], z=shape[0]),
            fieldOfView_mm=xsd.fieldOfViewMm(x=factor * sides[2], y=sides[1], z=sides[0]),
        )

    limits, kind = xsd.encodingLimitsType(), xsd.trajectoryType(trajectory)
    encoding = xsd.encodingType(
        encodedSpace=space(oversampling), reconSpace=space(1), encodingLimits=limits, trajectory=kind
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_500_000)
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding])))
        for samples, k, counters in lines:
            acquisition = ismrmrd.Acquisition.from_array(np.complex64(samples), np.float32(k), sample_time_us=10.0)
            for name, value in counters.items():
                setattr(acquisition.idx, name, value)
            file.append_acquisition(acquisition)
    return path


def hill(grid):
    places = np.meshgrid(*(np.arange(n) - n // 2 for n in grid.shape), indexing="ij")
    return np.exp(
        -sum((6 * (p / n - shift)) ** 2 for p, n, shift in zip(places[::-1], grid.shape[::-1], (0.1, -0.15, 0.1)))
    )


def spectrum(image, k):
    """``k`` in cycles per pixel, along the columns, the rows and the slices."""
    sums = np.broadcast_to(image / image.size**0.5, (len(k), *image.shape))
    for along, n in zip(k.T, image.shape[::-1]):
        sums = np.einsum("k...n,kn->k...", sums, np.exp(-2j * np.pi * np.outer(along, np.arange(n) - n // 2)))
    return sums[None]


def spokes(count, samples, turn=0.0):
    angles = np.pi * (np.arange(count) + turn) / count
    return np.stack([np.cos(angles), np.sin(angles)], 1)[:, None] * (np.arange(samples) / samples - 0.5)[:, None]


@pytest.mark.parametrize(
    ("factor", "unit"),
    [
        (1, "cycles per pixel"),
        (2 * math.pi, "radians per pixel"),
        (32, "cycles per field"),
        (64, "cycles per oversampled"),
        (1000 / 3, "cycles per metre"),
        (1 / 3, "cycles per mm"),
        (2, "half cycles per pixel"),
    ],
)
def test_any_unit_gives_the_upright_image(tmp_path, factor, unit):
    lines = [(spectrum(hill(PLANE), k), factor * k, {}) for k in spokes(50, 64)]
    scan = dr.load_scan(write(tmp_path / "x.h5", PLANE, lines, oversampling=2))
    assert scan.grid == PLANE and f"to be in {unit}" in " ".join(scan.notes)
    assert error(dr.FBP()(scan.data, scan.projector()), hill(PLANE)) < 0.04


def test_units_that_are_hard_to_tell_apart(tmp_path, run):
    grid = dr.Grid((32, 32), 1.1)

    def stored(factor):
        return write(tmp_path / f"{factor}.h5", grid, [(np.ones((1, 64)), factor * k, {}) for k in spokes(8, 64)])

    assert "to be in cycles per mm" in " ".join(dr.load_scan(stored(1 / 1.1)).notes)
    assert "would fit too" in " ".join(dr.load_scan(stored(0.95)).notes)
    scan = dr.load_scan(short := stored(0.6), trajectory_unit="cycles per pixel")
    assert float(scan.geometry.trajectory.abs().max()) == pytest.approx(0.3 / 1.1)
    assert "to be in" not in run("info", short, "--trajectory-unit", "cycles per pixel").stdout


def test_axes_in_different_units_are_refused_unless_the_unit_is_given(tmp_path):
    path = write(tmp_path / "x.h5", PLANE, [(np.ones((1, 64)), k * [1, 0.1], {}) for k in spokes(8, 64)])
    with pytest.raises(ValueError, match="store them in one unit"):
        dr.load_scan(path)
    assert not dr.load_scan(path, trajectory_unit="cycles per pixel").guesses


def test_spokes_are_followed_though_the_header_says_cartesian(tmp_path):
    lines = [(spectrum(hill(PLANE), k), k, {}) for k in spokes(50, 64)]
    scan = dr.load_scan(write(tmp_path / "x.h5", PLANE, lines, "cartesian"))
    assert error(dr.FBP()(scan.data, scan.projector()), hill(PLANE)) < 0.04


def test_a_field_map_keeps_its_place(tmp_path, run):
    path = write(tmp_path / "x.h5", PLANE, [(np.ones((1, 64)), k, {}) for k in spokes(4, 64)])
    scan = dr.load_scan(path)
    scan.field_map = 100 * torch.rand(32, 32)
    moved = scan.projector(dr.Grid((32, 32), 3.0, (6.0, 0.0))).field_map.values
    assert error(moved[:, :-2], scan.field_map[:, 2:]) < 1e-5
    with pytest.raises(ValueError, match="folds into it"):
        scan.projector(dr.Grid((16, 16), 3.0))
    dr.save("fine.h5", dr.Image(scan.field_map, dr.Grid((32, 32), 2.0)))
    assert "resample it" in run("reconstruct", path, "--field-map", "fine.h5", "-o", "x.npy").stderr
    nibabel.save(nibabel.Nifti1Image(scan.field_map.numpy()[..., None], np.diag([3.0, 3, 3, 1])), "theirs.nii")
    assert "the patient's axes" in run("reconstruct", path, "--field-map", "theirs.nii", "-o", "x.npy").stderr


@pytest.mark.parametrize("turn", [0, 0.4])
@pytest.mark.parametrize("third", [None, "weights", "heights", "steps", "zeros"])
def test_a_stack_of_stars(tmp_path, third, turn):
    lines = []
    shots = [(z, k) for z in range(6) for k in spokes(24, 32, turn * (z % 2))]
    for z, k in shots:
        whole = np.column_stack([k, np.full(32, (z - 3) / 6)])
        weights = np.column_stack([k, 7 * np.maximum(np.hypot(*k.T), 1 / 128)])
        stored = {None: k, "weights": weights, "heights": whole, "steps": whole * [1, 1, 6], "zeros": whole * [1, 1, 0]}
        lines.append((spectrum(hill(BOX), whole), stored[third], {"kspace_encode_step_2": z}))
    scan = dr.load_scan(write(tmp_path / "x.h5", BOX, lines))
    assert (scan.geometry.density is not None) == (third == "weights")
    assert error(dr.FBP()(scan.data, scan.projector()), hill(BOX)) < 0.06


def test_frames_with_their_own_spokes(tmp_path):
    lines = [((t + 1) * spectrum(hill(PLANE), k), k, {"repetition": t}) for t in (0, 1) for k in spokes(40, 64, t / 2)]
    dr.save(tmp_path / "own.h5", dr.load_scan(write(tmp_path / "x.h5", PLANE, lines + lines[:3])))
    scan = dr.load_scan(tmp_path / "own.h5")
    assert scan.data.shape == (2, 1, 80, 64)
    for solver in dr.FBP(), dr.default_solver(scan):
        assert error(solver(scan.data, scan.projector()), np.stack([hill(PLANE), 2 * hill(PLANE)])) < 0.05


def test_an_unknown_unit_is_refused(tmp_path):
    with pytest.raises(ValueError, match="in no usual unit"):
        dr.load_scan(write(tmp_path / "x.h5", PLANE, [(np.ones((1, 64)), 1e5 * k, {}) for k in spokes(3, 64)]))


def test_the_measured_spiral_from_a_file_is_sharper_with_its_field_map(unlisted, run, tmp_path):
    given = measured_spiral(unlisted("mri-spiral"))
    given.field_map += 400  # the constant that its unwrapping lost
    k, weights = given.geometry.trajectory * torch.tensor([2.0, -2.0]), given.geometry.density[..., None]
    lines = [(y.numpy(), row.numpy(), {}) for y, row in zip(given.data.unbind(1), torch.cat([k, weights], -1))]
    scan = dr.load_scan(write(tmp_path / "spiral.h5", given.grid, lines, "spiral"))
    dr.save("field.nii.gz", dr.Image(given.field_map, given.grid))
    assert (
        run("reconstruct", "spiral.h5", "--method", "fbp", "--field-map", "field.nii.gz", "-o", "x.npy").exit_code == 0
    )
    plain, corrected = dr.FBP()(scan.data, scan.projector()).abs(), torch.from_numpy(np.load("x.npy")).abs()
    wanted = dr.FBP()(given.data, given.projector()).abs()
    assert error(corrected / corrected.sum(), wanted / wanted.sum()) < 0.01
    assert sharpness(corrected) > 1.1 * sharpness(plain)
