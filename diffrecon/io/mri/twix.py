"""Siemens' raw data, which twixtools reads. Its readouts become ISMRMRD's acquisitions, and go their way."""

import contextlib
import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from diffrecon.io.mri.ismrmrd import read_records
from diffrecon.io.mri.kspace import Encoding

_FLAGS = {"NOISEADJSCAN": 19, "PATREFSCAN": 20, "PATREFANDIMASCAN": 21, "REFLECT": 22, "PHASCOR": 24}  # ISMRMRD's bits
_FLAGS |= {"HPFEEDBACK": 26, "RETRO_DUMMYSCAN": 27, "RTFEEDBACK": 28, "REFPHASESTABSCAN": 30, "PHASESTABSCAN": 31}
_COUNTERS = {"kspace_encode_step_1": "Lin", "kspace_encode_step_2": "Par", "average": "Ave", "slice": "Sli"}
_COUNTERS |= {"contrast": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set", "segment": "Seg"}
_USER = ("Ida", "Idb", "Idc", "Idd", "Ide")
_COUNTS = ("scan_counter", "number_of_samples", "active_channels", "discard_pre", "discard_post", "center_sample")
_HEAD = [
    ("flags", "u8"),
    *((name, "u4") for name in (*_COUNTS, "encoding_space_ref", "trajectory_dimensions")),
    *((name, "f4", 3) for name in ("position", "phase_dir", "read_dir", "slice_dir")),
    ("idx", [*((name, "u2") for name in _COUNTERS), ("user", "u2", len(_USER))]),
]
_VOLUME, _CARTESIAN, _INTEGRATED = 4, 1, 2  # the protocol's codes: for its dimension, its trajectory, its reference
_OVERSAMPLED = 1.04  # times the lines that the image needs; fewer more are only rounding


def _record(block: Any) -> tuple[Any, ...]:
    head = block.mdh
    flags = sum(1 << (bit - 1) for name, bit in _FLAGS.items() if block.is_flag_set(name))
    counts = head.ScanCounter, head.SamplesInScan, head.UsedChannels, head.CutOff.Pre, head.CutOff.Post, head.CenterCol
    where, (w, *vector) = head.SliceData.SlicePos, head.SliceData.Quaternion
    axes = Rotation.from_quat([*vector, w]).as_matrix().T if w or any(vector) else np.zeros((3, 3))
    index = (
        *(getattr(head.Counter, name) for name in _COUNTERS.values()),
        [getattr(head.Counter, name) for name in _USER],
    )
    samples = np.ascontiguousarray(block.data, np.complex64) * (-1 if block.is_flag_set("SIGNREV") else 1)
    return (flags, *counts, 0, 0, (where.Sag, where.Cor, where.Tra), *axes, index), samples.view(np.float32).ravel()


def _encoding(header: Any, first: Any) -> Encoding:
    protocol, system = header["MeasYaps"], header.get("Meas", {})
    space, one = protocol["sKSpace"], protocol["sSliceArray"]["asSlice"][0]
    if space.get("ucTrajectory", _CARTESIAN) != _CARTESIAN:
        raise ValueError("it is not Cartesian, and twix holds no trajectory; convert it to ISMRMRD, and add one")
    wanted, is_volume = [one["dThickness"], one["dPhaseFOV"], one["dReadoutFOV"]], space.get("ucDimension") == _VOLUME
    columns, lines = int(space["lBaseResolution"]), int(space["lPhaseEncodingLines"])
    partitions = int(space["lPartitions"]) if is_volume else 1
    image = [
        int(space.get("lImagesPerSlab", partitions)) if is_volume else 1,
        round(columns * wanted[1] / wanted[2]),
        columns,
    ]
    needed = image[0] * space.get("dSliceResolution", 1), image[1] * space.get("dPhaseResolution", 1)
    stated = (space.get(f"d{axis}OversamplingForDialog") for axis in ("Slice", "Phase"))
    shown = (n / need if n > _OVERSAMPLED * need else 1 for n, need in zip((partitions, lines), needed))
    factors = [1 + given if given else factor for given, factor in zip(stated, shown)]
    factors = [factors[0] if is_volume else 1, factors[1], system.get("flReadoutOSFactor") or 2]
    ramps = str(system.get("alRegridMode") or 1).split()[0].strip("[,")
    return Encoding(
        [partitions, lines, round(columns * factors[2])],
        [length * factor for length, factor in zip(wanted, factors)],
        image,
        wanted,
        [first.CenterPar * is_volume, first.CenterLin],
        calibration_mode="separate" if protocol.get("sPat", {}).get("ucRefScanMode", 0) > _INTEGRATED else "embedded",
        multiband=protocol.get("sSliceAcceleration", {}).get("lMultiBandFactor", 1),
        samples_ramps=float(ramps) > 1,
    )


def read_twix(path: Path) -> Any:
    """The last measurement, with the noise scans of an adjustment before it if it has none."""
    try:
        import twixtools
    except ImportError as error:
        raise ValueError("Siemens' raw data need twixtools; run pip install 'diffrecon[twix]'") from error
    with contextlib.redirect_stdout(io.StringIO()):
        *earlier, scan = twixtools.read_twix(
            str(path), keep_acqend=True, parse_geometry=False, parse_pmu=False, verbose=False
        )
    if not scan["mdb"] or not scan["mdb"][-1].is_flag_set("ACQEND"):
        raise ValueError("it lacks the mark that ends a measurement; is the file cut short?")
    blocks = [block for block in scan["mdb"][:-1] if not block.is_flag_set("SYNCDATA")]
    if (first := next((block for block in blocks if block.is_image_scan()), None)) is None:
        raise ValueError("it holds no imaging data")
    if not any(block.is_flag_set("NOISEADJSCAN") for block in blocks):
        blocks += [block for other in earlier for block in other["mdb"] if block.is_flag_set("NOISEADJSCAN")]
    records = np.array([_record(block) for block in blocks], [("head", _HEAD), ("data", object)])
    return read_records(records, [_encoding(scan["hdr"], first.mdh)], [])
