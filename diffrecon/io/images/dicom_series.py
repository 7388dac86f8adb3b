"""Writing an emission image as a DICOM series: PET as a file for each slice, and NM as one (PS3.3, A.21 and A.5)."""

import math
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydicom
from pydicom import uid
from pydicom.tag import Tag
from pydicom.valuerep import format_number_as_ds

from diffrecon import __version__
from diffrecon.io._dicom_exam import SUBJECT
from diffrecon.io._inputs import check_no_input
from diffrecon.scans import Exam, Image, is_sheared, placement_of

_LARGEST = 32767  # of the stored integers
_UNITS = {"Bq/ml": ("BQML", "Bq/ml"), "SUV": ("GML", "g/ml{SUVbw}")}  # as PET's term, and in UCUM
_OURS = re.compile(r"diffrecon-\d+\.dcm")


class _Volume(NamedTuple):
    """``values`` are ``(frames, slices, rows, columns)``. The rest is in mm toward the left, the back and the head."""

    values: Any
    first: Any
    steps: Any  # to the next column, row and slice


def _item(**values: Any) -> pydicom.Dataset:
    data = pydicom.Dataset()
    for keyword, value in values.items():
        setattr(data, keyword, value)
    return data


def _decimals(values: Any) -> list[str]:
    return [format_number_as_ds(float(value) + 0.0) for value in np.ravel(values)]


def _volume(image: Image, exam: Exam) -> _Volume:
    values = image.data.numpy(force=True)
    if exam.modality in ("ct", "mri") or np.iscomplexobj(values) or image.unit in ("HU", "1/mm"):
        raise ValueError("DICOM is written for PET and SPECT images only; use .nii.gz")
    has_frames = image.frames is not None and exam.modality != "spect"
    if values.shape[has_frames:] != image.grid.shape:
        raise ValueError(f"a series holds one volume, or PET's frames, got shape {values.shape}; save each by itself")
    if is_sheared(image) or not image.sized or not np.isfinite(values).all():
        raise ValueError("DICOM needs finite values, on voxels of a known size whose axes are at right angles")
    affine = placement_of(image).numpy()[:3] * [[-1], [-1], [1]]
    values, first, steps = values.reshape(-1, *(1, *image.grid.shape)[-3:]), affine[:, 3], affine[:, :3].T
    if np.linalg.det(steps) > 0:
        return _Volume(values, first, steps)
    return _Volume(values[:, ::-1], first + (values.shape[1] - 1) * steps[2], steps * [[1], [1], [-1]])


def _shared(image: Image, exam: Exam, volume: _Volume) -> dict[str, Any]:
    """What every file of the series has. Only an image with a place lies in its source's frame of reference."""
    now, lengths = datetime.now(), np.linalg.norm(volume.steps, axis=1)
    shared: dict[str, Any] = {"SpecificCharacterSet": "ISO_IR 192", **dict.fromkeys(SUBJECT, "")}
    shared |= {"SeriesDate": f"{now:%Y%m%d}", "SeriesTime": f"{now:%H%M%S}", **exam.subject}
    frame = exam.frame_of_reference if image.affine is not None else None
    shared |= {"FrameOfReferenceUID": frame or uid.generate_uid(None), "SeriesInstanceUID": uid.generate_uid(None)}
    shared |= {"StudyInstanceUID": shared["StudyInstanceUID"] or uid.generate_uid(None), "SeriesNumber": None}
    shared |= {"Manufacturer": "diffrecon", "SoftwareVersions": __version__, "SeriesDescription": "For research only"}
    shared |= {"PixelSpacing": _decimals(lengths[1::-1]), "SliceThickness": _decimals(lengths[2]), "Laterality": None}
    shared |= {"PatientOrientationCodeSequence": [], "PatientGantryRelationshipCodeSequence": []}
    return shared | ({} if exam.body_weight is None else {"PatientWeight": _decimals(exam.body_weight)})


def _tracer(exam: Exam, shared: dict[str, Any], is_pet: bool) -> list[pydicom.Dataset]:
    """With it, a viewer can show SUVs. The series bears the time to which decay is corrected."""
    known: dict[str, Any] = {}
    if exam.dose is not None:
        known["RadionuclideTotalDose"] = _decimals(exam.dose * (1e6 if is_pet else 1))
    if exam.half_life is not None:
        known["RadionuclideHalfLife"] = _decimals(exam.half_life)
    if exam.delay is not None:
        zero = datetime.strptime(shared["SeriesDate"] + shared["SeriesTime"], "%Y%m%d%H%M%S")
        given = zero - timedelta(seconds=exam.delay)
        known |= {"RadiopharmaceuticalStartTime": f"{given:%H%M%S.%f}"}
        known |= {"RadiopharmaceuticalStartDateTime": f"{given:%Y%m%d%H%M%S.%f}"}
    return [_item(RadionuclideCodeSequence=[], **known)] if known else []


def _with_pixels(data: pydicom.Dataset, values: Any, image: Image) -> pydicom.Dataset:
    """Each file has the slope that fills its sixteen bits."""
    (slope,) = _decimals(float(np.abs(values).max()) / _LARGEST or 1)
    stored = np.rint(values / float(slope)).clip(-_LARGEST, _LARGEST).astype("<i2")
    data.set_pixel_data(stored, "MONOCHROME2", 16)
    data.RescaleSlope, data.RescaleIntercept, data.Units = slope, 0, _UNITS.get(image.unit or "", ["PROPCNTS"])[0]
    return data


def _orientation(volume: _Volume) -> list[str]:
    return _decimals(volume.steps[:2] / np.linalg.norm(volume.steps[:2], axis=1, keepdims=True))


def _pet(image: Image, exam: Exam, volume: _Volume) -> Iterator[pydicom.Dataset]:
    shared, (frames, slices) = _shared(image, exam, volume), volume.values.shape[:2]
    timing = image.frames
    spans = (
        [(exam.start, exam.duration or 0.0)]
        if timing is None
        else zip(timing.starts.tolist(), timing.durations.tolist())
    )
    half_life = exam.half_life if timing is None else timing.half_life
    is_corrected = half_life is not None and (image.unit in _UNITS or timing is not None)
    shared |= {"SOPClassUID": uid.PositronEmissionTomographyImageStorage, "Modality": "PT", "CountsSource": "EMISSION"}
    shared |= {"ImageType": ["ORIGINAL", "PRIMARY"], "SeriesType": ["STATIC" if timing is None else "DYNAMIC", "IMAGE"]}
    shared |= {"NumberOfSlices": slices} | ({} if timing is None else {"NumberOfTimeSlices": frames})
    shared |= {"DecayCorrection": "START" if is_corrected else "NONE", "CollimatorType": None}
    shared |= {"CorrectedImage": ["DECY"] * is_corrected + ["ATTN", "DCAL"] * (image.unit in _UNITS)}
    shared |= {"RadiopharmaceuticalInformationSequence": _tracer(exam, shared, True), "AcquisitionContextSequence": []}
    shared |= {"AcquisitionDate": None, "AcquisitionTime": None, "ImageOrientationPatient": _orientation(volume)}
    for frame, (start, duration) in enumerate(spans):
        middle = start + duration / 2
        own = {"FrameReferenceTime": _decimals(1000 * middle), "ActualFrameDuration": round(1000 * duration) or None}
        own |= {"DecayFactor": _decimals(math.exp2(middle / (half_life or 1)))} if is_corrected else {}
        for k, values in enumerate(volume.values[frame]):
            number, position = frame * slices + k + 1, _decimals(volume.first + k * volume.steps[2])
            data = _item(**shared, **own, ImageIndex=number, InstanceNumber=number, ImagePositionPatient=position)
            yield _with_pixels(data, values, image)


def _nm(image: Image, exam: Exam, volume: _Volume) -> Iterator[pydicom.Dataset]:
    shared, values = _shared(image, exam, volume), volume.values[0]
    head = _item(
        CollimatorType=None, ImagePositionPatient=_decimals(volume.first), ImageOrientationPatient=_orientation(volume)
    )
    shared |= {"SOPClassUID": uid.NuclearMedicineImageStorage, "Modality": "NM", "InstanceNumber": 1}
    shared |= {"ImageType": ["ORIGINAL", "PRIMARY", "RECON TOMO", "EMISSION"], "CountsAccumulated": None}
    shared |= {"NumberOfEnergyWindows": 1, "EnergyWindowInformationSequence": [], "NumberOfRotations": 1}
    shared |= {"NumberOfDetectors": 1, "DetectorInformationSequence": [head], "RotationInformationSequence": []}
    shared |= {"NumberOfSlices": len(values), "SliceVector": list(range(1, len(values) + 1))}
    shared |= {"FrameIncrementPointer": Tag("SliceVector"), "SpacingBetweenSlices": shared["SliceThickness"]}
    data = _with_pixels(
        _item(**shared, RadiopharmaceuticalInformationSequence=_tracer(exam, shared, False)), values, image
    )
    if image.unit in _UNITS:  # NM has no rescale of its own, though most programs read one
        code = _item(CodeValue=(name := _UNITS[image.unit][1]), CodingSchemeDesignator="UCUM", CodeMeaning=name)
        mapping = _item(LUTExplanation=name, LUTLabel=data.Units, MeasurementUnitsCodeSequence=[code])
        mapping.RealWorldValueSlope, mapping.RealWorldValueIntercept = float(data.RescaleSlope), 0.0
        mapping.add_new("RealWorldValueFirstValueMapped", "SS", -_LARGEST)
        mapping.add_new("RealWorldValueLastValueMapped", "SS", _LARGEST)
        data.RealWorldValueMappingSequence = [mapping]
    yield data


def write_series(folder: Path, image: Image) -> None:
    """The folder appears whole. It replaces an earlier one only if that holds nothing but such a series."""
    exam = image.exam or Exam()
    volume, earlier = _volume(image, exam), list(folder.iterdir()) if folder.is_dir() else []
    if folder.is_file() or not all(_OURS.fullmatch(file.name) for file in earlier):
        raise FileExistsError(f"{folder} holds other files than a series of ours; choose another name")
    for path in earlier:
        check_no_input(path)
    if not folder.parent.is_dir():
        raise FileNotFoundError(f"{folder}: the folder {folder.parent} does not exist")
    work = Path(tempfile.mkdtemp(prefix=".", dir=folder.parent))
    try:
        (work / "new").mkdir()
        for number, data in enumerate((_nm if exam.modality == "spect" else _pet)(image, exam, volume), 1):
            with (work / "new" / f"diffrecon-{number:04d}.dcm").open("wb") as file:
                data.save_as(file, enforce_file_format=True)
                file.flush()
                os.fsync(file.fileno())
        if folder.is_dir():
            folder.replace(work / "old")
        (work / "new").replace(folder)
    finally:
        shutil.rmtree(work)
