"""From an emission image's counts to Bq/ml, and on to the standardised uptake value."""

import math
from dataclasses import replace

from diffrecon import _checks
from diffrecon.geometry import Frames
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._options import Options
from diffrecon.scans import EMISSION, Exam, Image, Scan

_OF_THE_EXAM = ("calibration_factor", "duration", "span", "half_life", "dose", "delay", "body_weight")
_MM3_IN_AN_ML, _BQ_IN_AN_MBQ = 1e3, 1e6
_SLIGHT = 0.01  # of the counts, which decay may take unseen


def with_exam(scan: Scan, options: Options) -> Scan:
    """With what the options add to the file's word. What the unit will need is asked for now, before the work."""
    given = {name: value for name in _OF_THE_EXAM if (value := getattr(options, name)) is not None}
    if (asked := [*given, *["sensitivity"] * (options.sensitivity is not None), *["suv"] * options.suv]) and (
        scan.modality not in EMISSION
    ):
        raise ValueError(f"`{asked[0]}` is for PET and SPECT, got a {scan.modality.upper()} scan")
    if options.sensitivity is not None:
        given["calibration_factor"] = _from_sensitivity(scan, options)
    exam = replace(scan.exam or Exam(), **given)
    if (frames := scan.frames) is not None:
        if options.duration is not None:
            raise ValueError("the scan's frames have their own durations, so leave out `duration`")
        if options.half_life is not None and exam.span != 0:
            frames = Frames(frames.durations, frames.starts, options.half_life)
        exam = replace(exam, half_life=exam.half_life or frames.half_life)
    if exam.calibration_factor is not None:
        _check_calibration(scan, exam)
    if options.suv:
        if exam.calibration_factor is None:
            raise ValueError("`suv` needs an image in Bq/ml; give `calibration_factor`")
        exam.suv_factor()
    return replace(scan, exam=exam, frames=frames) if asked else scan


def _from_sensitivity(scan: Scan, options: Options) -> float:
    """Behind parallel holes, a view's counts are the image's sum times a voxel's volume, over a bin's area."""
    if options.calibration_factor is not None:
        raise ValueError("give `calibration_factor` or `sensitivity`, not both")
    if not hasattr(scan.geometry, "collimator"):
        raise ValueError("`sensitivity` is that of a camera with parallel holes; give `calibration_factor`")
    rate = _checks.positive("`sensitivity`", options.sensitivity) / _BQ_IN_AN_MBQ
    return _MM3_IN_AN_ML / (math.prod(scan.geometry.spacing) * rate)


def _check_calibration(scan: Scan, exam: Exam) -> None:
    if not scan.sized:
        raise ValueError("Bq/ml needs the size of the bins; give `spacing`")
    if scan.frames is not None:
        return
    counted = exam.counting_time()
    if scan.modality == "spect" and exam.span is None:
        by_one_head = replace(exam, span=scan.geometry.shape[0] * (exam.duration or 0))
        if by_one_head.counting_time() < (1 - _SLIGHT) * counted:
            raise ValueError(
                "the decay depends on how many heads counted at once; give `span`, the whole scan's seconds"
            )


def calibrated(image: Image, scan: Scan, suv: bool) -> Image:
    """The frames of a dynamic scan are per second already."""
    if scan.exam is None or (factor := scan.exam.calibration_factor) is None:
        return image
    factor /= 1 if scan.frames is not None else scan.exam.counting_time()
    decay = "is corrected for decay" if scan.exam.half_life else "is not corrected for decay (`half_life`)"
    note(scan, f"the image is in Bq/ml by `calibration_factor={scan.exam.calibration_factor:.5g}`, and {decay}")
    spread = None if image.uncertainty is None else factor * image.uncertainty
    image = replace(image, data=factor * image.data, uncertainty=spread, unit="Bq/ml", notes=list(scan.notes))
    return image.suv() if suv else image
