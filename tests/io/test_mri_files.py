import h5py
import ismrmrd
import numpy as np
import pytest
import torch
from numpy.lib.recfunctions import repack_fields

import diffrecon as dr
from tests.helpers import error, sharpness

GRID = dr.Grid((24, 32), (5.0, 4.0))
TRUTH = torch.stack([dr.phantoms.random_shapes(6, seed).rasterize(GRID) for seed in (1, 2)])
WIDE = torch.nn.functional.pad(TRUTH[:, None] * dr.mri.simulate_coil_maps(GRID, 4), (16, 16)).numpy()
KSPACE = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(WIDE, (-2, -1)), norm="ortho"), (-2, -1)).astype(np.complex64)


def header(trajectory="cartesian"):
    xsd = ismrmrd.xsd

    def space(x):
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=x, y=24, z=1), fieldOfView_mm=xsd.fieldOfViewMm(x=4 * x, y=120, z=6)
        )

    limits = xsd.encodingLimitsType(kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=22, center=11))
    encoding = xsd.encodingType(
        encodedSpace=space(64), reconSpace=space(32), encodingLimits=limits, trajectory=xsd.trajectoryType(trajectory)
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_500_000)
    return xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding]))


def write_ismrmrd(path, trajectory="cartesian", gains=(1, 1, 1, 1)):
    gains, random = np.float32(gains)[:, None], np.random.default_rng(0)
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(header(trajectory))
        noise = ismrmrd.Acquisition.from_array(
            gains * random.normal(size=(4, 40000)).astype(np.float32).view(np.complex64)
        )
        noise.set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
        file.append_acquisition(noise)
        for plane, line in np.ndindex(2, 23):
            acquisition = ismrmrd.Acquisition.from_array(gains * KSPACE[plane, :, line + 1, 2:], center_sample=30)
            acquisition.idx.slice, acquisition.idx.kspace_encode_step_1 = plane, line
            file.append_acquisition(acquisition)


@pytest.mark.parametrize("gains", [(1, 1, 1, 1), (0.2, 1, 1.4, 1)])
def test_ismrmrd(run, tmp_path, gains):
    write_ismrmrd(tmp_path / "raw.h5", gains=gains)
    result = run("reconstruct", "raw.h5", "--method", "fbp", "-o", "x.nii")
    assert "oversampling" in result.stderr and "whitened" in result.stderr
    image = dr.load_image("x.nii")
    assert image.grid.spacing == (6, 5, 4) and error(image.data, TRUTH) < 0.04


def test_cartesian_records_need_no_field_for_a_trajectory(tmp_path):
    write_ismrmrd(path := tmp_path / "raw.h5")
    whole = dr.load_scan(path)
    with h5py.File(path, "r+") as file:
        records = file.pop("dataset/data")[:]
        heads = repack_fields(records["head"][[n for n in records.dtype["head"].names if "trajectory" not in n]])
        lean = np.zeros(len(records), [("head", heads.dtype), ("data", h5py.vlen_dtype(np.float32))])
        lean["head"], lean["data"] = heads, records["data"]
        file["dataset/data"] = lean
    assert torch.equal(dr.load_scan(path).data, whole.data)


def test_a_spiral_is_refused_by_name(tmp_path):
    write_ismrmrd(tmp_path / "raw.h5", "spiral")
    with pytest.raises(ValueError, match="trajectory is 'spiral'"):
        dr.load_scan(tmp_path / "raw.h5")


def test_fastmri(tmp_path):
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = KSPACE.swapaxes(-1, -2), header()
    scan = dr.load_scan(tmp_path / "knee.h5")
    assert scan.grid == dr.Grid((24, 32), (5, 4)) and error(dr.mri.root_sum_of_squares(scan.data), TRUTH) < 1e-5
    lines = dr.mri.random_mask(scan.grid.shape, 4, calibration=2, seed=0).mT  # as in the file: readout, then phase
    assert lines.shape == (32, 24) and torch.equal(lines.any(0), lines.all(0))


def test_the_brain_is_sharp_and_predicts_held_out_samples(run, data):
    path = data / "mri-brain" / "cartesian_ksp.npy"
    assert run("reconstruct", path, "-o", "x.npy").exit_code == 0
    scan = dr.load_scan(path)
    assert sharpness(np.abs(np.load("x.npy"))) > 1.5 * sharpness(dr.mri.root_sum_of_squares(scan.data))
    held = scan.geometry.mask & (torch.rand(230, 180) < 0.1)
    held[:, 103:127, 78:102] = False
    np.save("less.npy", scan.data * ~held)
    assert run("reconstruct", "less.npy", "-o", "y.npy").exit_code == 0
    predicted = dr.load_scan("less.npy").projector(mask=held)(np.load("y.npy"))
    print("held-out error", miss := error(predicted, scan.data * held))
    assert miss < 0.35


def write_lines(path, lines, text):
    """Each line is its samples, slice counter, step, height and flag."""
    with ismrmrd.Dataset(path) as file:
        file.write_xml_header(text)
        for samples, counter, step, height, flag in lines:
            acquisition = ismrmrd.Acquisition.from_array(samples, center_sample=32)
            acquisition.idx.slice, acquisition.idx.kspace_encode_step_1 = counter, step
            acquisition.position[:], acquisition.slice_dir[:] = (0, -height, 0), (0, -1, 0)
            if flag:
                acquisition.set_flag(flag)
            file.append_acquisition(acquisition)
    return path


def test_interleaved_slices_are_stacked_by_position(tmp_path):
    places = [1, 3, 0, 2]
    lines = [((place + 1) * KSPACE[0, :, 12], k, 11, 7.0 * place, 0) for k, place in enumerate(places)]
    scan = dr.load_scan(write_lines(tmp_path / "raw.h5", lines, header()))
    sizes = scan.data.flatten(1).norm(dim=1)
    assert (sizes / sizes[0]).tolist() == pytest.approx([1, 2, 3, 4]) and scan.slice_spacing == 7


@pytest.mark.parametrize("heights", [(0, 7, 30), (0, 7, 14)])
def test_only_even_slices_make_a_volume(tmp_path, heights):
    lines = [(KSPACE[0, :, 12], k, 11, height, 0) for k, height in enumerate(heights)]
    scan = dr.load_scan(write_lines(tmp_path / "raw.h5", lines, header()))
    assert scan.slice_spacing == (7 if heights[2] == 14 else None)


def test_lines_of_several_slices_in_one_image_are_refused(tmp_path):
    lines = [(KSPACE[0, :, 12], 0, 11, height, 0) for height in (0, 80)]
    with pytest.raises(ValueError, match="differ in their position"):
        dr.load_scan(write_lines(tmp_path / "far.h5", lines, header()))
    bands = (
        "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging></encoding>"
    )
    with pytest.raises(ValueError, match="multiband"):
        dr.load_scan(write_lines(tmp_path / "bands.h5", lines[:1], header().replace("</encoding>", bands)))


def test_a_spacing_is_for_k_space_that_has_none(tmp_path):
    with h5py.File(tmp_path / "bare.h5", "w") as file:
        file["kspace"] = KSPACE
    assert dr.load_scan(tmp_path / "bare.h5").guesses == {"spacing": 1.0}
    scan = dr.load_scan(tmp_path / "bare.h5", {"spacing": 2})
    assert scan.sized and scan.grid.spacing == (2, 2) and not scan.guesses
    write_ismrmrd(tmp_path / "raw.h5")
    with pytest.raises(ValueError, match="leave out the geometry"):
        dr.load_scan(tmp_path / "raw.h5", {"spacing": 2})


def test_a_separate_reference_scan_gives_the_coil_maps_and_nothing_else(tmp_path):
    mode = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging></encoding>"
    lines = [(KSPACE[0, :, step + 1], 0, step, 0, 0) for step in range(1, 23, 2)]
    lines += [(5j * KSPACE[0, :, step + 1], 0, step, 0, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION) for step in range(2, 21)]
    dr.save(
        tmp_path / "own.h5",
        dr.load_scan(write_lines(tmp_path / "raw.h5", lines, header().replace("</encoding>", mode))),
    )
    scan = dr.load_scan(tmp_path / "own.h5")
    assert (
        scan.geometry.mask[0, :, 16].sum() == 11
        and error(dr.CGLS(30)(scan.data, scan.projector()).abs(), TRUTH[0]) < 0.15
    )


def test_padded_kspace_is_not_undersampled_and_slices_have_their_own_thickness(tmp_path):
    padded = KSPACE.swapaxes(-1, -2) * (np.abs(np.arange(24) - 12) < 10)
    with h5py.File(tmp_path / "knee.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = padded, header().replace("<z>6</z>", "<z>9</z>", 1)
    scan = dr.load_scan(tmp_path / "knee.h5")
    assert isinstance(dr.default_solver(scan), dr.FBP) and scan.slice_spacing == 6
