"""Images keep their values, their size and their place in the patient."""

import io
import itertools
import zipfile
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import torch

import diffrecon as dr
from diffrecon.scans import placement_of
from tests.helpers import error


@pytest.mark.parametrize("ending", [".nii.gz", ".nii", ".hv", ".tif", ".h5", ".npy", ".png"])
@pytest.mark.parametrize("grid", [dr.Grid((20, 30), (0.75, 0.5)), dr.Grid((5, 20, 30), (3.0, 0.75, 0.5))])
def test_an_asymmetric_image_comes_back(tmp_path, ending, grid):
    x = torch.rand(grid.shape)
    dr.save(tmp_path / f"x{ending}", dr.Image(x, grid))
    back = dr.load_image(tmp_path / f"x{ending}")
    if ending == ".png":
        assert error(back.data, x[2] if grid.ndim == 3 else x) < 0.01 and back.grid.spacing == grid.spacing[-2:]
    else:
        assert torch.equal(back.data, x) and (ending == ".npy" or back.grid == grid)


@pytest.mark.parametrize(
    ("order", "signs"), list(zip(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)))
)
def test_nibabel_agrees_on_every_voxel(tmp_path, order, signs):
    affine = np.eye(4)
    affine[:3] = np.c_[np.eye(3)[:, order] * signs * [1, 2, 3] + 0.1 * np.eye(3)[:, ::-1], [5, -7, 9]]
    values = np.arange(60, dtype=np.int16).reshape(3, 4, 5)
    nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / "in.nii")
    image = dr.load_image(tmp_path / "in.nii")
    dr.save(tmp_path / "out.nii", image)
    written = nibabel.load(tmp_path / "out.nii")
    assert nibabel.aff2axcodes(written.affine) == ("L", "P", "S")
    for data, placement in ((image.data.numpy().T, image.affine.numpy()), (written.get_fdata(), written.affine)):
        index = nibabel.affines.apply_affine(np.linalg.inv(affine) @ placement, np.argwhere(data >= 0))
        assert np.array_equal(values[tuple(index.round().astype(int).T)], data.ravel())


@pytest.mark.parametrize("name", ["image-ct-liver", "image-mr-brain", "image-pet-body"])
def test_pydicom_agrees_on_the_brightest_voxels(data, name):
    path = next((data / name).glob("*.zip"))
    image = dr.load_image(path)
    with zipfile.ZipFile(path) as archive:
        for entry in [n for n in archive.namelist() if not n.endswith("/")][::3]:
            part = pydicom.dcmread(io.BytesIO(archive.read(entry)))
            values = pydicom.pixels.apply_modality_lut(part.pixel_array, part)
            row, column = np.unravel_index(values.argmax(), values.shape)
            steps = np.array([column * part.PixelSpacing[1], row * part.PixelSpacing[0]])
            place = (part.ImagePositionPatient + steps @ np.reshape(part.ImageOrientationPatient, (2, 3))) * [-1, -1, 1]
            index = np.linalg.solve(image.affine, [*place, 1])[2::-1]
            assert np.abs(index - index.round()).max() < 0.05
            assert float(image.data[tuple(index.round().astype(int))]) == pytest.approx(values.max(), rel=1e-6)


def test_a_ct_becomes_a_map_on_the_emission_grid():
    fine, coarse = dr.Grid((30, 90, 90), 2.0), dr.Grid((8, 32, 32), 6.0)
    body = dr.phantoms.Phantom([dr.phantoms.Cylinder((10, 20, 0), (60, 40, 99))], 1.0)
    ct = dr.Image(1000 * body.rasterize(fine) - 1000, fine, unit="HU")
    assert error(ct.to_attenuation(coarse).data, 0.0096 * body.rasterize(coarse, 8)) < 0.02
    assert float(ct.to_attenuation(coarse, 140).data.max()) == pytest.approx(0.0154, rel=0.01)
    ct.affine, target = placement_of(ct), dr.Image(torch.zeros(coarse.shape), coarse)
    target.affine = placement_of(target)
    target.affine[0, 3] -= 12  # two voxels toward the patient's left
    assert error(ct.to_attenuation(target).data, 0.0096 * body.rasterize(coarse, 8).roll(-2, -1)) < 0.03


def example(name):
    return Path(pydicom.__file__).parent / "data" / "test_files" / name


@pytest.mark.parametrize("name", ["jpeg_ls_lossless", "jp2klossless", "RLE"])
def test_compressed_files_of_other_writers(name):
    assert torch.equal(dr.load_image(example(f"MR_small_{name}.dcm")).data, dr.load_image(example("MR_small.dcm")).data)


@pytest.mark.parametrize("cut", [0, 200])
def test_lossless_jpeg_of_signed_values(tmp_path, cut):
    data = pydicom.dcmread(example("CT_small.dcm"))
    values = data.pixel_array - 1000
    stream = imagecodecs.ljpeg_encode(values.view(np.uint16), bitspersample=16)
    data.PixelData, data.file_meta.TransferSyntaxUID = (
        pydicom.encaps.encapsulate([stream[: -cut or None]]),
        pydicom.uid.JPEGLossless,
    )
    data.save_as(tmp_path / "a.dcm")
    if cut:
        with pytest.raises(ValueError, match="cut short"):
            dr.load_image(tmp_path / "a.dcm")
    else:
        assert np.array_equal(dr.load_image(tmp_path / "a.dcm").data[0], values - 1024)


def write_slice(path, pixels, series="1.2.3", **values):
    data = pydicom.Dataset()
    data.update({"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": series, "Modality": "CT"} | values)
    data.set_pixel_data(pixels.astype("u1"), "RGB" if pixels.ndim == 3 else "MONOCHROME2", 8)
    data.PixelSpacing = [4, 4]
    data.save_as(path, enforce_file_format=True)


def test_a_study_gives_its_volume_with_each_slice_at_its_height(tmp_path):
    for z in [*range(0, 56, 4), *range(56, 160, 8)]:
        write_slice(tmp_path / f"{z}.dcm", np.full((8, 8), z), ImagePositionPatient=[0, 0, z])
    write_slice(tmp_path / "report.dcm", np.zeros((8, 8, 3)), "1.2.4", Modality="OT")
    write_slice(tmp_path / "scout.dcm", np.zeros((9, 8)), ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    with pytest.warns(UserWarning, match="4 to 8 mm apart"):
        image = dr.load_image(tmp_path)
    assert image.data[:, 4, 4].tolist() == list(range(0, 156, 4)) and image.grid.spacing == (4, 4, 4)
    assert "left out 2 files" in image.notes[-1]


def test_a_shifted_slice_is_moved_to_its_place(tmp_path):
    for z, (column, row) in enumerate([(0, 0), (2, -1), (0, 0)]):
        pixels = np.zeros((8, 8))
        pixels[4 - row, 5 - column] = 9
        write_slice(tmp_path / f"{z}.dcm", pixels, ImagePositionPatient=[4 * column, 4 * row, 3 * z])
    volume = dr.load_image(tmp_path).data
    assert volume[:, 4, 5].tolist() == [9, 9, 9] and volume.sum() == 27


def test_a_dose_and_a_real_world_mapping_are_scaled(tmp_path):
    dose, image = pydicom.dcmread(example("rtdose.dcm")), dr.load_image(example("rtdose.dcm"))
    assert image.grid.spacing[0] == 5 and error(image.data, dose.pixel_array * float(dose.DoseGridScaling)) < 1e-6
    mapping = pydicom.Dataset()
    mapping.update({"RealWorldValueSlope": 0.5, "RealWorldValueIntercept": 1.0})
    write_slice(tmp_path / "a.dcm", np.full((8, 8), 6), Modality="NM", RealWorldValueMappingSequence=[mapping])
    assert dr.load_image(tmp_path / "a.dcm").data.unique().tolist() == [4]


def test_a_tilted_ct_has_one_place_and_can_be_set_upright(tmp_path):
    tilt, grid = np.radians(18.5), dr.Grid((24, 32, 32), (5, 4, 4))
    affine = np.array([[-4, 0, 0, 0], [0, -4 * np.cos(tilt), 0, 0], [0, -4 * np.sin(tilt), 5, 0], [0, 0, 0, 1]])
    heights = nibabel.affines.apply_affine(affine, np.stack(np.indices(grid.shape)[::-1], -1))[..., 2]
    dr.save(tmp_path / "a.nii", dr.Image(heights - heights.mean(), grid, affine=affine))
    assert nibabel.load(tmp_path / "a.nii").header["qform_code"] == 0
    image = dr.load_image(tmp_path / "a.nii")
    assert np.allclose(image.affine, affine, atol=1e-4) and "sheared" in image.notes[0]
    assert (
        error(image.resample(dr.Grid((3, 9, 9), 4.0)).data, torch.tensor([-4, 0, 4.0]).view(3, 1, 1).expand(3, 9, 9))
        < 0.01
    )


def test_a_gated_volume_has_a_leading_axis(tmp_path):
    data = pydicom.Dataset()
    data.update({"SOPClassUID": pydicom.uid.NuclearMedicineImageStorage, "Modality": "NM", "SliceThickness": 6})
    data.TimeSlotVector, data.SliceVector = [1, 1, 1, 2, 2, 2], [1, 2, 3] * 2
    data.set_pixel_data(np.arange(6, dtype="u1").repeat(20).reshape(6, 4, 5), "MONOCHROME2", 8)
    data.save_as(tmp_path / "a.dcm", enforce_file_format=True)
    assert dr.load_image(tmp_path / "a.dcm").data[..., 0, 0].tolist() == [[0, 1, 2], [3, 4, 5]]
