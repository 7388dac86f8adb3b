"""Units, bed positions, and DICOM series that lie on their source."""

import math
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import torch

import diffrecon as dr
from tests.helpers import error
from tests.io.test_nm import item, write_nm

RINGS = dr.PETScanner(48, 150.0, 8, 10.0, bins=27)
GRID, WHOLE = dr.Grid((15, 20, 20), (5, 10, 10)), dr.Grid((33, 20, 20), (5, 10, 10))
Z, Y, X = (axis.float() for axis in torch.meshgrid(*WHOLE.coordinates(), indexing="ij"))
BODY = (4 - torch.hypot(X, Y) / 15).clamp(0, 1)
ACTIVITY = 5e3 * BODY * (2 + torch.sin(Z / 17) + torch.exp(-((X - 20) ** 2 + (Z - 25) ** 2) / 300))
FLUORINE = 6586.0


def decays(start, duration):
    times = start + (torch.arange(1000) + 0.5) * duration / 1000
    return float(duration * torch.exp2(-times / FLUORINE).mean())


def bed(number, sign=1):
    """Three positions, 45 mm apart. Each mm of 1 Bq/ml gives a millionth of a count in a second."""
    slices, start, duration = slice(9 * number, 9 * number + 15), 2000.0 * number, 600.0 * (number + 1)
    y = 1e-6 * decays(start, duration) * dr.projector(RINGS, GRID, attenuation=0.0096 * BODY[slices])(ACTIVITY[slices])
    exam = dr.Exam(duration=duration, start=start, half_life=FLUORINE, beds=[700 + sign * 45 * number])
    return dr.Scan(y, RINGS, GRID, exam=exam)


def test_pet_in_becquerels_and_as_suv():
    options = {"attenuation": 0.0096 * BODY[:15], "calibration_factor": 1e6, "iterations": 8}
    image = dr.reconstruct(bed(2), **options)
    assert image.unit == "Bq/ml" and image.data.sum() / ACTIVITY[18:].sum() == pytest.approx(1, abs=0.01)
    patient = {"dose": 200, "body_weight": 80, "delay": FLUORINE}
    assert error(dr.reconstruct(bed(2), suv=True, **options, **patient).data, image.data * 80e3 / 100e6) < 1e-5
    frames = dr.Frames([600, 1800], [0, 4000], FLUORINE)
    dynamic = dr.Scan(torch.stack([bed(0).data, bed(2).data]), RINGS, GRID, frames=frames)
    assert error(dr.reconstruct(dynamic, **options).data[1], image.data) < 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration_factor": 2.0}, "give `duration`"),
        ({"suv": True}, "calibration_factor"),
        (
            {"suv": True, "calibration_factor": 2.0, "duration": 60, "dose": 300},
            "`body_weight` and `half_life` and `delay`",
        ),
        (
            {
                "suv": True,
                "calibration_factor": 2.0,
                "duration": 60,
                "dose": 3e8,
                "delay": 0,
                "body_weight": 70,
                "half_life": FLUORINE,
            },
            "MBq",
        ),
        ({"calibration_factor": 2.0, "duration": 60, "half_life": 109.8}, "in seconds"),
        ({"sensitivity": 90.0}, "parallel holes"),
        ({"beds": [0, 50]}, "several bed positions"),
    ],
)
def test_what_is_missing_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        dr.reconstruct(replace(bed(0), exam=None), **options)


def test_a_cameras_sensitivity_gives_the_sources_activity():
    camera = dr.SPECTCamera(24, (12, 20), (8.0, 10.0), 200)
    rows, bins = torch.arange(12.0)[:, None] - 5.5, torch.arange(20.0) - 9.5
    spot = torch.exp(-(rows**2 + bins**2) / 6)
    scan = dr.Scan(
        (50 * 90 * 20 * spot / spot.sum()).expand(camera.shape), camera, camera.default_grid()
    )  # MBq, cps/MBq, s
    image = dr.reconstruct(scan, sensitivity=90, duration=20)
    assert image.data.sum() * math.prod(image.grid.spacing) / 1e3 == pytest.approx(50e6, rel=0.01)
    with pytest.raises(ValueError, match="give `span`"):
        dr.reconstruct(scan, sensitivity=90, duration=20, half_life=480)
    decayed = dr.reconstruct(scan, sensitivity=90, duration=20, half_life=480, span=480)
    assert image.data.sum() / decayed.data.sum() == pytest.approx(0.5 / math.log(2), rel=1e-4)


def test_a_ct_is_converted_at_the_mean_of_several_peaks():
    camera = dr.SPECTCamera(8, (4, 12), 10.0, 200, peaks=[dr.Photopeak(150, 1), dr.Photopeak(250, 1)])
    scan, ct = dr.Scan(torch.ones(camera.shape), camera, grid := camera.default_grid()), torch.zeros(grid.shape)
    assert (
        "converted the CT to attenuation at 200 keV"
        in dr.reconstruct(scan, attenuation=dr.Image(ct, grid, unit="HU")).notes
    )


def test_an_overlay_shows_the_hottest_voxel_at_its_place_in_the_ct():
    ct, spot = dr.Image(torch.zeros(10, 12, 14), dr.Grid((10, 12, 14), 2.0), unit="HU"), torch.zeros(4, 4, 4)
    spot[0, 1, 3] = 1
    shown = dr.plot.overlay(dr.Image(spot, dr.Grid((4, 4, 4), 2.0, center=(6, 4, 2))), ct).axes[0].images[1].get_array()
    assert np.argwhere(shown > 0.5).tolist() == [[3, 11]]
    with pytest.raises(ValueError, match="do not overlap"):
        dr.plot.overlay(dr.Image(spot, dr.Grid((4, 4, 4), 2.0, center=(600, 0, 0))), ct)


@pytest.mark.parametrize("sign", [1, -1])
def test_bed_positions_join_whichever_way_the_bed_counts(run, sign):
    for number in range(3):
        dr.save(f"bed{number}.h5", bed(number, sign))
    dr.save("map.nii.gz", dr.Image(0.0096 * BODY, WHOLE))
    flags = "--attenuation", "map.nii.gz", "--calibration-factor", "1e6", "--iterations", "12", "-o", "x.h5"
    assert run("reconstruct", "bed1.h5", "bed0.h5", "bed2.h5", *flags).exit_code == 0
    image = dr.load_image("x.h5")
    assert image.grid == WHOLE and error(image.data, ACTIVITY) < 0.05


def test_beds_that_do_not_show_their_direction_are_refused():
    scans = [replace(bed(k), exam=dr.Exam(beds=[300 * k])) for k in range(2)]
    with pytest.raises(ValueError, match="give `beds`"):
        dr.reconstruct(scans)
    assert dr.reconstruct(scans, beds=[0, 45]).grid.shape == (24, 20, 20)


def spect_ct(path):
    write_nm(path)
    data = pydicom.dcmread(path)
    data.update({"Manufacturer": "GE MEDICAL SYSTEMS", "FrameOfReferenceUID": "2.25.7", "StudyInstanceUID": "2.25.8"})
    data.update(
        {"SpecificCharacterSet": "ISO_IR 192", "PatientName": "Müller^Zoë", "PatientID": "secret", "PatientWeight": 70}
    )
    data.update({"SeriesInstanceUID": "2.25.9", "AcquisitionDate": "20240102", "AcquisitionTime": "003000"})
    nuclide = item(CodeMeaning="^99m^Technetium")
    tracer = item(RadionuclideTotalDose=700, RadiopharmaceuticalStartTime="233000", RadionuclideCodeSequence=[nuclide])
    data.RadiopharmaceuticalInformationSequence = [tracer]
    data.RotationInformationSequence[0].ActualFrameDuration = 20_000
    for head in data.DetectorInformationSequence:
        head.ImagePositionPatient = [-50, -200, -400]
    data.save_as(path)
    return path


def assert_valid(folder):
    """By David Clunie's validator, where it is installed."""
    for file in sorted(folder.iterdir())[::100] if shutil.which("dciodvfy") else ():
        said = subprocess.run(["dciodvfy", file], capture_output=True, text=True, check=False).stderr
        assert "Image" in said and not [line for line in said.splitlines() if line.startswith("Error")], said


def test_an_nm_series_keeps_its_sources_frame_and_patient(tmp_path):
    image = dr.reconstruct(spect_ct(tmp_path / "raw.dcm"), sensitivity=90)
    assert (image.exam.delay, image.exam.half_life, image.exam.span) == (3600, pytest.approx(21625, abs=1), 320)
    for _ in range(2):
        dr.save(tmp_path / "series.dcm", image)
    assert_valid(tmp_path / "series.dcm")
    (data,), back = map(pydicom.dcmread, (tmp_path / "series.dcm").iterdir()), dr.load_image(tmp_path / "series.dcm")
    assert (data.FrameOfReferenceUID, data.StudyInstanceUID, data.PatientName) == ("2.25.7", "2.25.8", "Müller^Zoë")
    assert data.SeriesInstanceUID != "2.25.9" and data.SOPInstanceUID != "1.2.3" and data.Modality == "NM"
    assert error(back.suv().data, image.suv().data) < 1e-3 and torch.allclose(back.affine, image.affine, atol=1e-4)
    for name in ("x.h5", "x.nii", "x.hv"):
        dr.save(tmp_path / name, image)
        assert b"secret" not in (tmp_path / name).read_bytes()
    assert "secret" not in repr(image) and dr.load_image(tmp_path / "x.h5").exam == image.exam


def test_a_ct_of_another_frame_of_reference_is_refused(tmp_path):
    image = dr.reconstruct(path := spect_ct(tmp_path / "raw.dcm"))
    ct = replace(image, data=0 * image.data, unit="HU", exam=dr.Exam(frame_of_reference="2.25.99"))
    with pytest.raises(ValueError, match="another frame of reference"):
        dr.reconstruct(path, attenuation=ct)


def test_a_measured_pet_series_goes_out_as_it_came_in(data, tmp_path):
    image = dr.load_image(data / "image-pet-body" / "STS_001_FDG_PET_dicom.zip")
    assert error(image.suv().data, image.data * 71e3 / (3.88777472e8 * 2 ** (-2711 / 6588))) < 1e-5  # from its header
    dr.save(tmp_path / "pet.dcm", image)
    assert_valid(tmp_path / "pet.dcm")
    back = dr.load_image(tmp_path / "pet.dcm")
    assert error(back.suv().data, image.suv().data) < 1e-4 and torch.allclose(back.affine, image.affine, atol=1e-3)
    assert back.exam.frame_of_reference == image.exam.frame_of_reference


def test_pet_takes_the_frame_of_its_ct_and_keeps_every_voxels_place(tmp_path):
    affine = torch.tensor([[-10, 0, 0, 120], [0, -10, 0, 30], [0, 0, -5, 600], [0, 0, 0, 1.0]])
    exam = dr.Exam(frame_of_reference="2.25.7", subject={"PatientID": "a"})
    image = dr.reconstruct(
        bed(0), attenuation=dr.Image(1000 * BODY[:15] - 1000, GRID, affine=affine, unit="HU", exam=exam)
    )
    dr.save(tmp_path / "pet.dcm", image)
    assert_valid(tmp_path / "pet.dcm")
    back = dr.load_image(tmp_path / "pet.dcm")
    assert back.exam.frame_of_reference == "2.25.7" and error(back.resample(image).data, image.data) < 1e-3
    dr.save(tmp_path / "frames.dcm", replace(image, data=torch.stack([image.data] * 2), frames=dr.Frames([30, 60])))
    assert_valid(tmp_path / "frames.dcm")

    (tmp_path / "pet.dcm" / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="other files"):
        dr.save(tmp_path / "pet.dcm", image)
    with pytest.raises(ValueError, match="PET and SPECT"):
        dr.save(tmp_path / "ct.dcm", replace(image, unit="HU"))


def test_heads_tell_their_angles_by_their_rows(tmp_path):
    write_nm(tmp_path / "raw.dcm")
    data = pydicom.dcmread(tmp_path / "raw.dcm")
    for head, degrees in zip(data.DetectorInformationSequence, (40, 116)):
        del head.StartAngle
        head.ImageOrientationPatient = [
            round(-math.cos(math.radians(degrees)), 6),
            round(math.sin(math.radians(degrees)), 6),
            0,
            0,
            0,
            -1,
        ]
    data.save_as(tmp_path / "raw.dcm")
    angles = dr.load_scan(tmp_path / "raw.dcm").geometry.angles.rad2deg()
    assert (angles[16] - angles[0]) % 360 == pytest.approx(76, abs=0.01)


def test_few_counts_in_a_side_window_are_smoothed():
    mean = 0.3 * torch.exp(-((torch.arange(64.0) - 32) ** 2) / 400).expand(20, 32, -1)
    counts = dr.simulation.poisson_noise(mean, seed=0)
    assert error(dr.emission.smoothed_window(counts, (5, 5)), mean) < 0.15 * error(counts, mean)
    assert np.allclose(dr.emission.smoothed_window(1e5 * mean, (5, 5)), 1e5 * mean)
