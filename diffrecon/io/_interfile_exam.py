"""What an Interfile header tells of its examination, in the keys of the standard, of STIR and of Siemens."""

from datetime import datetime

from diffrecon.io._interfile import Header
from diffrecon.io._text import parse_number
from diffrecon.scans import Exam

_CLOCK = "(hh:mm:ss GMT+00:00)"


def _positive(header: Header, *keys: str) -> float | None:
    """STIR writes -1 for what it does not know."""
    values = (parse_number(header.text(key, "")) for key in keys)
    return next((value for value in values if value is not None and value > 0), None)


def energy_limits(header: Header, window: int = 0) -> tuple[float, float] | None:
    """In keV."""
    names = ("energy window {} level [{}]", "energy window {} level (keV) [{}]")
    keys = ([name.format(end, window + 1) for name in names] for end in ("lower", "upper"))
    low, high = (_positive(header, *own, *(key.removesuffix(" [1]") for key in own)) for own in keys)
    return (low, high) if low and high and low < high else None


def _delay(header: Header) -> float | None:
    try:
        texts = (
            f"{header.text(f'{kind} date (yyyy:mm:dd)')} {header.text(f'{kind} time {_CLOCK}')}"
            for kind in ("study", "tracer injection")
        )
        began, injected = (datetime.strptime(text, "%Y:%m:%d %H:%M:%S") for text in texts)
    except ValueError:  # it lacks one, or an anonymiser has blanked it
        return None
    return (began - injected).total_seconds()


def exam_of(header: Header) -> Exam:
    """Of several frames, the times are in ``Header.frames``."""
    is_single = header.count("number of time frames", 1, 0) <= 1
    duration = _positive(header, "image duration (sec)") if is_single else None
    dose, bed = _positive(header, "tracer activity at time of injection (Bq)"), "start horizontal bed position (mm)"
    resolution, reference = _positive(header, "energy resolution"), _positive(header, "reference energy (in keV)")
    return Exam(
        duration=duration,
        start=(is_single and _positive(header, "image relative start time (sec)")) or 0.0,
        span=0.0 if header.is_decay_corrected() else None,
        half_life=header.half_life(),
        dose=dose and dose / 1e6,
        delay=_delay(header),
        body_weight=_positive(header, "patient weight (kg)"),
        window=energy_limits(header),
        energy_resolution=resolution and resolution * ((reference or 511) / 511) ** 0.5,
        beds=None if (position := parse_number(header.text(bed, ""))) is None else (position,),
    )
