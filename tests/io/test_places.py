"""A scan's place in the patient and its frames, from the file to the image."""

import ismrmrd
import numpy as np
import pydicom
import pytest
import torch
from scipy.spatial.transform import Rotation

import diffrecon as dr
from tests.io.stir.make import image_keys
from tests.io.test_interfile import write_sinogram
from tests.io.test_interfile_dialects import write
from tests.io.test_mri_files import header
from tests.io.test_nm import SPOTS, write_nm


def brightest(image):
    """Toward the left, back and head."""
    index = np.unravel_index(int(image.data.abs().argmax()), image.data.shape)
    return (image.affine @ torch.tensor([*index[::-1], 1.0]).double())[:3].numpy() * [-1, -1, 1]


@pytest.mark.parametrize(
    ("maker", "position", "centre"),
    [("GE MEDICAL SYSTEMS", (-52, -82, -562.5), (10, -20, -600)), ("SIEMENS NM", (0, 0, -562.5), (0, -150, -600))],
)
def test_spect_lies_where_its_maker_says(tmp_path, maker, position, centre):
    write_nm(path := tmp_path / "nm.dcm")
    data = pydicom.dcmread(path)
    data.Manufacturer, data.RotationInformationSequence[0].TableHeight = maker, 150
    data.DetectorInformationSequence[0].ImagePositionPatient = list(position)
    data.save_as(path)
    assert brightest(dr.reconstruct(path)) == pytest.approx(np.add(centre, SPOTS[0][0]), abs=2.5)


@pytest.mark.parametrize("heights", [(0, 6, 12), (12, 6, 0), (0, 6, 30)])
def test_oblique_slices_lie_where_their_lines_say(tmp_path, heights):
    read, phase, normal = Rotation.from_euler("xyz", [70, 20, -35], degrees=True).as_matrix()
    x = np.zeros((3, 24, 64))
    x[2, 12 + 5, 32 - 7] = 1
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x, (1, 2))), (1, 2)).astype(np.complex64)
    positions = np.add([20, -30, 400], np.outer(heights, normal))
    with ismrmrd.Dataset(tmp_path / "raw.h5") as file:
        file.write_xml_header(header())
        for plane, row in np.ndindex(3, 23):
            line = ismrmrd.Acquisition.from_array(kspace[plane, None, row + 1], center_sample=32)
            line.idx.slice, line.idx.kspace_encode_step_1, line.position[:] = plane, row, positions[plane]
            line.read_dir[:], line.phase_dir[:], line.slice_dir[:] = read, phase, normal
            file.append_acquisition(line)
    image = dr.reconstruct(tmp_path / "raw.h5", "fbp")
    if heights[2] == 30:  # uneven slices have no affine
        assert image.affine is None
    else:
        assert brightest(image) == pytest.approx(positions[2] + 5 * 5 * phase - 7 * 4 * read, abs=0.01)


@pytest.mark.parametrize(
    ("keys", "signs"),
    [
        ({"patient orientation": "head_in", "patient rotation": "supine"}, (1, 1, -1)),
        ({"patient orientation": "head_in", "patient rotation": "prone"}, (-1, -1, -1)),
        ({"patient orientation": "feet_in", "patient rotation": "supine"}, (-1, 1, 1)),
        ({"%patient orientation": "FFP"}, (1, -1, 1)),
    ],
)
def test_the_patient_lies_as_in_stir(tmp_path, keys, signs):
    """The signs are those of STIR's ``get_LPS_coordinates_for_physical_coordinates``."""
    x = np.zeros((5, 7, 7), "f4")
    x[4, 4, 6] = 1  # at (12, 4, 8) mm along the file's axes
    scan = dr.load_scan(write_sinogram(tmp_path, np.ones(504), **keys))
    images = [dr.load_image(write(tmp_path / "a.hv", x, image_keys(x.shape, keys)))]
    images.append(scan.image(torch.tensor(x), images[0].grid))
    for name in ("b.hv", "b.nii"):
        dr.save(tmp_path / name, images[1])
        images.append(dr.load_image(tmp_path / name))
    for image in images:
        assert brightest(image) == pytest.approx(np.multiply(signs, (12, 4, 8))) and np.array_equal(image.data, x)


def test_a_steady_source_gives_equal_frames(tmp_path):
    starts, seconds, half_life = (0, 10, 100), (10, 20, 60), 120
    decayed = [(0.5 ** (t / half_life) - 0.5 ** ((t + d) / half_life)) / np.log(2) for t, d in zip(starts, seconds)]
    keys = {"number of time frames": 3, "radionuclide halflife (sec)[1]": half_life}
    keys |= {f"image duration (sec)[{k}]": value for k, value in enumerate(seconds, 1)}
    keys |= {f"image relative start time (sec)[{k}]": value for k, value in enumerate(starts, 1)}
    image = dr.reconstruct(write_sinogram(tmp_path, np.outer(decayed, np.full(7 * 8 * 9, 1e3)), **keys))
    assert (image.data.sum((1, 2, 3)) / image.data[0].sum()).tolist() == pytest.approx([1, 1, 1], rel=1e-4)


def test_images_that_do_not_overlap_are_not_resampled():
    here, near, far = (torch.eye(4, dtype=torch.float64) for _ in range(3))
    near[2, 3], far[2, 3] = 3.0, 4.5
    here, near, far = (dr.Image(torch.ones(4, 5, 6), dr.Grid((4, 5, 6)), affine=place) for place in (here, near, far))
    assert here.resample(near).data.mean((1, 2)).tolist() == pytest.approx([1, 0, 0, 0], abs=1e-5)
    with pytest.raises(ValueError, match="do not overlap"):
        here.resample(far)
