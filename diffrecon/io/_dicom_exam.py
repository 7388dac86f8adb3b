"""What a DICOM file tells of its examination (PS3.3, C.7.1.1, C.7.2.1, C.8.4.10 and C.8.9.2)."""

from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from pydicom.valuerep import DA, DT, TM

from diffrecon.io._nuclides import half_life_of
from diffrecon.scans import Exam

#: What an archive needs to file a new series beside its source.
SUBJECT = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID", "StudyDate", "StudyTime"),
    *("StudyID", "AccessionNumber", "ReferringPhysicianName", "PositionReferenceIndicator"),
)
_MODALITIES = {"PT": "pet", "NM": "spect", "CT": "ct", "MR": "mri"}
_DAY = timedelta(days=1)


def _positive(item: Any, name: str) -> float | None:
    return float(value) if (value := item.get(name)) and float(value) > 0 else None


def _moment(data: Any, kind: str) -> datetime | None:
    date, time = data.get(f"{kind}Date"), data.get(f"{kind}Time")
    return datetime.combine(DA(date), TM(time)) if date and time else None


def _half_life(tracer: Any) -> float | None:
    name = str((tracer.get("RadionuclideCodeSequence") or [{}])[0].get("CodeMeaning", ""))
    return _positive(tracer, "RadionuclideHalfLife") or half_life_of(name)


def _injection(tracer: Any, began: datetime | None, half_life: float | None) -> datetime | None:
    """A time of day alone settles it only for a tracer that is gone by the next day."""
    if stated := tracer.get("RadiopharmaceuticalStartDateTime"):
        return datetime.replace(DT(stated), tzinfo=None)
    time = tracer.get("RadiopharmaceuticalStartTime")
    if not time or began is None or half_life is None or half_life > _DAY.total_seconds() / 3:
        return None
    moment = datetime.combine(began.date(), TM(time))
    return moment - _DAY if moment > began + timedelta(hours=1) else moment


def _timing(data: Any, tracer: Any, half_life: float | None) -> tuple[datetime | None, float | None]:
    """Time zero, and the seconds from the injection to it. A series that was made later bears that later time."""
    began = min(filter(None, (_moment(data, "Series"), _moment(data, "Acquisition"))), default=None)
    if data.get("Modality") == "NM":
        began = _moment(data, "Acquisition") or began
    injection, corrected = _injection(tracer, began, half_life), data.get("DecayCorrection")
    if corrected == "ADMIN":
        return injection, 0.0
    return began, None if corrected == "NONE" or not (began and injection) else (began - injection).total_seconds()


def exam_of(data: Any) -> Exam:
    modality, tracer = data.get("Modality"), (data.get("RadiopharmaceuticalInformationSequence") or [{}])[0]
    subject = {name: str(data.get(name) or "") for name in SUBJECT if name in data}
    known = Exam(_MODALITIES.get(modality), frame_of_reference=str(data.get("FrameOfReferenceUID") or "") or None)
    try:
        half_life, dose = _half_life(tracer), _positive(tracer, "RadionuclideTotalDose")
        (zero, delay), weight = _timing(data, tracer, half_life), _positive(data, "PatientWeight")
    except ValueError:  # anonymisers leave odd dates and numbers, which must not keep the image from being read
        return replace(known, subject=subject)
    subject |= {} if zero is None else {"SeriesDate": f"{zero:%Y%m%d}", "SeriesTime": f"{zero:%H%M%S}"}
    dose = dose and dose / (1e6 if modality == "PT" else 1)  # PET counts it in Bq, and NM in MBq
    return replace(known, half_life=half_life, dose=dose, delay=delay, body_weight=weight, subject=subject)
