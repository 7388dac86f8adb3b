"""DICOM NM tomography, built from the standard's words and with no help from our geometry."""

import copy

import numpy as np
import pydicom
import pytest
import torch
from pydicom import Dataset

import diffrecon as dr
from tests.helpers import error

SPOTS = [((30.0, -20.0, 12.0), 3.0), ((-12.0, 36.0, -18.0), 1.0)]  # toward left, posterior and head in mm, and activity


def item(**attributes):
    data = Dataset()
    data.update(attributes)
    return data


def frame(degrees, spots=SPOTS):
    """Zero is at the back, and 90 at the patient's left. The picture is as the camera sees it, head up."""
    toward, up = np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees)), 0]), np.array([0, 0, 1])
    right = np.cross(-toward, up)
    across, down = (np.arange(32) - 15.5) * 4, (np.arange(16)[:, None] - 7.5) * 5
    picture = sum(a * np.exp(-((across - right @ p) ** 2 + (down + up @ p) ** 2) / 72) for p, a in spots)
    return 100 * picture, [round(float(c), 6) for c in (*right, *-up)]


def write_nm(path, direction="CW", views=16):
    sign, starts = {"CC": 1, "CW": -1}[direction], (40, 220)
    index = [(w, h, v) for w in range(3) for v in range(views) for h in range(2)]
    frames = [frame(starts[h] + sign * v * 180 / views)[0] * (0.1, 1, 0.05)[w] for w, h, v in index]
    limits = [item(EnergyWindowLowerLimit=a, EnergyWindowUpperLimit=b) for a, b in ((119, 126), (126, 154), (154, 161))]
    radii = [[200 + 30 * h + v for v in range(views)] for h in range(2)]
    data = item(
        SOPClassUID=pydicom.uid.NuclearMedicineImageStorage,
        SOPInstanceUID="1.2.3",
        Modality="NM",
        ImageType=["ORIGINAL", "PRIMARY", "TOMO", "EMISSION"],
        PixelSpacing=[5, 4],
        RescaleSlope=0.01,
        RescaleIntercept=0,
        RotationVector=[1] * len(index),
        EnergyWindowInformationSequence=[item(EnergyWindowRangeSequence=[part]) for part in limits],
        DetectorInformationSequence=[
            item(StartAngle=s, RadialPosition=r, ImageOrientationPatient=frame(s)[1]) for s, r in zip(starts, radii)
        ],
        RotationInformationSequence=[
            item(
                StartAngle=40,
                AngularStep=180 / views,
                RotationDirection=direction,
                ScanArc=180,
                NumberOfFramesInRotation=views,
            )
        ],
    )
    data.EnergyWindowVector, data.DetectorVector, data.AngularViewVector = (np.array(index).T + 1).tolist()
    data.set_pixel_data(
        (100 * np.array(frames)).round().astype(np.uint16), "MONOCHROME2", 16, generate_instance_uid=False
    )
    data.save_as(path, enforce_file_format=True)


@pytest.mark.parametrize("direction", ["CW", "CC"])
def test_two_heads_give_the_patient(run, tmp_path, direction):
    write_nm(tmp_path / "nm.dcm", direction)
    assert run("reconstruct", "nm.dcm", "--iterations", 10, "-o", "x.nii.gz").exit_code == 0
    image = dr.load_image("x.nii.gz")
    z, y, x = torch.meshgrid(*image.grid.coordinates(), indexing="ij")
    truth = sum(a * torch.exp(-((x - p[0]) ** 2 + (y + p[1]) ** 2 + (z - p[2]) ** 2) / 72) for p, a in SPOTS)
    assert torch.corrcoef(torch.stack([image.data.flatten(), truth.flatten()]))[0, 1] > 0.98


def test_windows_radii_and_rescale(tmp_path):
    write_nm(tmp_path / "nm.dcm")
    scan = dr.load_scan(tmp_path / "nm.dcm")
    assert scan.energy == 140 and scan.geometry.radius[[0, 15, 16]].tolist() == [200, 215, 230]
    assert float(scan.data[0].sum()) == pytest.approx(frame(40)[0].sum(), rel=1e-3)
    assert float(scan.background.sum() / scan.data.sum()) == pytest.approx((0.1 / 7 + 0.05 / 7) * 28 / 2, rel=0.01)
    assert float(dr.load_scan(tmp_path / "nm.dcm", energy_window=1).data.sum() / scan.data.sum()) == pytest.approx(
        0.1, rel=0.01
    )


def changed(tmp_path, change):
    """The plain scan, and the path of a file that differs from it."""
    write_nm(tmp_path / "nm.dcm")
    data = pydicom.dcmread(tmp_path / "nm.dcm")
    frames = change(data, data.pixel_array)
    if frames is not None:
        data.set_pixel_data(frames, "MONOCHROME2", 16, generate_instance_uid=False)
    data.save_as(tmp_path / "changed.dcm")
    return dr.load_scan(tmp_path / "nm.dcm"), tmp_path / "changed.dcm"


def twice(data, vector):
    for name in ("EnergyWindow", "Detector", "Rotation", "AngularView"):
        data[f"{name}Vector"].value = list(data[f"{name}Vector"].value) * 2
    setattr(data, vector, [1] * 96 + [2] * 96)


@pytest.mark.parametrize("corrected", [False, True])
def test_the_centre_of_rotation(tmp_path, corrected):
    def shift(data, frames):
        data.DetectorInformationSequence[1].CenterOfRotationOffset = 8
        data.CorrectedImage = ["UNIF", "COR"] if corrected else ["UNIF"]
        frames[1::2] = np.roll(frames[1::2], 0 if corrected else 2, -1)
        return frames

    plain, path = changed(tmp_path, shift)
    assert torch.equal(dr.load_scan(path).data[..., 2:-2], plain.data[..., 2:-2])


@pytest.mark.parametrize("kind", ["gate", "table position"])
def test_gates_and_table_positions_are_a_batch(tmp_path, kind):
    def repeat(data, frames):
        twice(data, "TimeSlotVector" if kind == "gate" else "RotationVector")
        data.ImageType[2] = "GATED TOMO" if kind == "gate" else "TOMO"
        data.RotationInformationSequence.append(copy.deepcopy(data.RotationInformationSequence[0]))
        data.RotationInformationSequence[1].TableTraverse = 380
        return np.concatenate([frames, frames // 2])

    plain, path = changed(tmp_path, repeat)
    scan = dr.load_scan(path)
    assert torch.allclose(scan.data, torch.stack([plain.data, plain.data / 2]), atol=0.01) and kind in scan.notes[1]
    with pytest.raises(ValueError, match="use load_scan"):
        dr.load_image(path)


def test_a_moving_camera_sees_each_view_from_the_middle_of_its_step(tmp_path):
    plain, path = changed(tmp_path, lambda data, _: setattr(data, "TypeOfDetectorMotion", "CONTINUOUS"))
    turned = (dr.load_scan(path).geometry.angles - plain.geometry.angles).rad2deg() % 360
    assert turned.tolist() == pytest.approx([360 - 180 / 16 / 2] * 32)


def test_a_zoomed_field_may_lie_off_the_middle(tmp_path):
    def pan(data, frames):
        data.DetectorInformationSequence[1].ZoomCenter = [5, -8]  # a row down and two columns left
        frames[1::2] = np.roll(frames[1::2], (-1, 2), (1, 2))
        return frames

    plain, path = changed(tmp_path, pan)
    assert torch.equal(dr.load_scan(path).data[:, 1:-1, 2:-2], plain.data[:, 1:-1, 2:-2])


@pytest.mark.parametrize(("lying", "back"), [("FFS", 8), ("HFP", -8)])
def test_the_table_may_sink_between_rotations(tmp_path, lying, back):
    def sink(data, frames):
        twice(data, "RotationVector")
        data.PatientPosition, rotations = lying, data.RotationInformationSequence
        rotations.append(copy.deepcopy(rotations[0]))
        rotations[0].TableHeight, rotations[1].TableHeight = 100, 108
        moved = [((x, y + back, z), activity) for (x, y, z), activity in SPOTS]
        later = [frame(s - v * 180 / 16, moved)[0] * w for w in (10, 100, 5) for v in range(16) for s in (40, 220)]
        return np.concatenate([frames, np.round(later).astype(np.uint16)])

    plain, path = changed(tmp_path, sink)
    scan = dr.load_scan(path)
    again = (scan.geometry.angles[:, None] - plain.geometry.angles).abs().argmin(1)
    assert error(scan.data, plain.data[again]) < 0.05


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("CollimatorType", "FANB", "head 1 has a fan-beam collimator"),
        ("FocalDistance", 400, "head 1 has a FocalDistance"),
        ("GantryDetectorTilt", 15, "head 1 is tilted"),
    ],
)
def test_a_camera_that_is_not_modelled_is_refused(tmp_path, name, value, message):
    _, path = changed(tmp_path, lambda data, _: setattr(data.DetectorInformationSequence[0], name, value))
    with pytest.raises(ValueError, match=message):
        dr.load_scan(path)
