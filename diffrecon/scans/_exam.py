"""What a header tells of an examination, beside its data and its geometry."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from diffrecon import _checks
from diffrecon.geometry import Frames

_MOST_MBQ, _MOST_KG = 1e5, 700  # beyond any therapy and any bed, and so in Bq or in g
_ML_IN_A_KG, _BQ_IN_AN_MBQ = 1e3, 1e6
_UNITS = "the units are MBq, kg and seconds"


@dataclass(frozen=True)
class Exam:
    """None stands for what is unknown. Times are in seconds, and count from the time zero to which decay is corrected.

    Attributes:
        modality: As for ``Scan``.
        duration: For how long each datum was counted: a PET scan's length, or that of one SPECT view.
        start, span: When the scan began, and for how long the tracer decayed during it. By default, its duration.
        half_life: The tracer's.
        dose: What was injected, in MBq.
        delay: From the injection to time zero.
        body_weight: In kg.
        calibration_factor: The Bq/ml that one count per mm and second in the image stands for.
        window, energy_resolution: For PET's scatter, as for ``dr.emission.single_scatter``.
        beds: The bed's position in mm, or one for each along the data's first axis. Makers count it either way.
        frame_of_reference: DICOM's identifier of the coordinates in which the place is given.
        subject: DICOM's attributes of the patient and the study, by keyword. They are written to DICOM alone.

    Example:
        >>> dr.Exam(half_life=6586, dose=350, delay=6586, body_weight=70).suv_factor()
        0.0004
    """

    modality: str | None = None
    duration: float | None = None
    start: float = 0.0
    span: float | None = None
    half_life: float | None = None
    dose: float | None = None
    delay: float | None = None
    body_weight: float | None = None
    calibration_factor: float | None = None
    window: tuple[float, float] | None = None
    energy_resolution: float | None = None
    beds: tuple[float, ...] | None = None
    frame_of_reference: str | None = None
    subject: Mapping[str, Any] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        for name in ("duration", "half_life", "dose", "body_weight", "calibration_factor"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, _checks.positive(f"`{name}`", value))
        if self.span:
            object.__setattr__(self, "span", _checks.positive("`span`", self.span))
        if self.delay is not None:
            object.__setattr__(self, "delay", _checks.number("`delay`", self.delay))
        for name in ("window", "beds"):
            if (values := getattr(self, name)) is not None:
                object.__setattr__(self, name, tuple(_checks.number(f"each of {name}", value) for value in values))

    def __repr__(self) -> str:
        return f"Exam({', '.join(f'{name}={value!r}' for name, value in known_of(self).items())})"

    def counting_time(self) -> float:
        """The duration, less what decay takes: the factor from a rate at time zero to the scan's counts."""
        if self.duration is None:
            raise ValueError("the scan does not say how long it counted; give `duration` in seconds")
        if not (span := self.duration if self.span is None else self.span):
            return self.duration
        return self.duration * float(Frames([span], [self.start], self.half_life).weights()) / span

    def suv_factor(self) -> float:
        """From Bq/ml at time zero to the standardised uptake value by body weight, in g/ml."""
        if self.dose is None or self.body_weight is None or self.half_life is None or self.delay is None:
            missing = [
                f"`{name}`" for name in ("dose", "body_weight", "half_life", "delay") if getattr(self, name) is None
            ]
            raise ValueError(f"an SUV needs {' and '.join(missing)}, which the file does not give; {_UNITS}")
        if self.dose > _MOST_MBQ or self.body_weight > _MOST_KG:
            _checks.implausible(f"`dose` is in MBq and `body_weight` in kg, got {self.dose:g} and {self.body_weight:g}")
        Frames([1.0], [self.delay], self.half_life)  # which refuses times in mixed units
        return _ML_IN_A_KG * self.body_weight / (_BQ_IN_AN_MBQ * self.dose * math.exp2(-self.delay / self.half_life))


def known_of(exam: Exam) -> dict[str, Any]:
    """The fields that are set, without the one that names the patient."""
    named = (own for own in fields(exam) if own.name != "subject")
    return {own.name: value for own in named if (value := getattr(exam, own.name)) != own.default}
