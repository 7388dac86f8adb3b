"""ISMRMRD (Inati et al., Magn. Reson. Med. 77, 411, 2017)."""

from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import check_size
from diffrecon.io._mri import Encoding, crop_readout, kspace_scan
from diffrecon.io._types import Scan
from diffrecon.mri import estimate_coil_maps


def _bits(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSE = _bits(19), _bits(20), _bits(21), _bits(22)
_AUXILIARY = _bits(23, 24, 26, 27, 28, 29, 30, 31)  # navigators, feedback, dummies and corrections
_BATCH = ("repetition", "set", "phase", "contrast", "slice")
_STILL = 0.5  # mm by which a position may differ unremarked
_FILLS_GAPS = 1e-6  # the weight of a calibration line, where an imaging line lies at the same place


def _flagged(records: Any, bits: int) -> Any:
    return records["head"]["flags"] & np.uint64(bits) != 0


def _samples(record: Any) -> Any:
    head = record["head"]
    values = record["data"].view(np.complex64).reshape(int(head["active_channels"]), int(head["number_of_samples"]))
    return values[:, ::-1] if int(head["flags"]) & _REVERSE else values


def _whitening(noise: Any) -> Any:
    """The matrix that makes the coils' noise white and independent, at its mean power."""
    covariance = noise @ noise.conj().T / noise.shape[1]
    power, vectors = np.linalg.eigh(covariance / max(np.trace(covariance).real / len(covariance), 1e-300))
    return (vectors / np.sqrt(np.maximum(power, 1e-4))) @ vectors.conj().T


def _note_movements(heads: Any, usual_positions: Any, notes: list[str]) -> None:
    if (moved := np.linalg.norm(heads["position"] - usual_positions, axis=1).max()) > _STILL:
        notes.append(f"took the lines of each slice counter as one slice, though they lie up to {moved:.3g} mm apart")
    if np.ptp(heads["read_dir"], axis=0).max() > 1e-2:
        notes.append("did not apply the readout's direction, which changes during the scan")


def _slices(heads: Any, notes: list[str]) -> tuple[Any, float | None]:
    """The slice counters in the order of their places, and the distance between those if it is known."""
    counters, first = np.unique(heads["idx"]["slice"], return_index=True)
    positions, normals = heads["position"][first].astype(float), heads["slice_dir"][first].astype(float)
    offsets = positions - positions[0]
    _note_movements(heads, positions[np.searchsorted(counters, heads["idx"]["slice"])], notes)
    farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    if not farthest.any():
        return counters, None
    if np.ptp(normals, axis=0).max() > 1e-2:
        notes.append("its slices are not parallel, so they are stacked as they were counted and make no true volume")
        return counters, None
    normal = normals[0] if normals[0].any() else farthest
    heights = offsets @ normal / np.linalg.norm(normal)
    if (aside := np.linalg.norm(np.cross(offsets, normal / np.linalg.norm(normal)), axis=1).max()) > _STILL:
        notes.append(f"stacked its slices straight, though they are shifted by up to {aside:.3g} mm in their planes")
    if not (np.diff(heights) > 0).all() and not (np.diff(heights) < 0).all():
        order = (heights * (1 if np.median(np.diff(heights)) >= 0 else -1)).argsort()  # the way that most steps go
        counters, heights = counters[order], heights[order]
        notes.append("sorted the slices by their positions")
    gaps = np.abs(np.diff(heights))
    if np.ptp(gaps) > 0.05 * gaps.mean():
        notes.append(f"its slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, and the grid takes the mean")
    return counters, float(gaps.mean())


def _kspace(lines: Any, counters: dict[str, Any], encoding: Encoding, centres: list[int]) -> Any:
    """``(*counters, coils, z, y, x)``: the mean of the lines at each place. ``centres`` are the middle steps."""
    heads, index = lines["head"], lines["head"]["idx"]
    shape = (*map(len, counters.values()), int(heads["active_channels"][0]), *encoding.shape)
    check_size("its k-space", shape, 16)
    ranks = {name: {value: rank for rank, value in enumerate(values)} for name, values in counters.items()}
    total, weight = np.zeros(shape, np.complex64), np.zeros((*shape[:-4], 1, *shape[-3:]), np.float32)
    shares = np.where(_flagged(lines, _CALIBRATION) & ~_flagged(lines, _ALSO_IMAGING), _FILLS_GAPS, 1).tolist()
    for k, (line, head) in enumerate(zip(lines, heads)):
        steps = (int(index[f"kspace_encode_step_{step}"][k]) for step in (2, 1))
        z, y = (step - centre + size // 2 for step, centre, size in zip(steps, centres, encoding.shape))
        values, count = _samples(line), int(head["number_of_samples"])
        start = 0 if count == shape[-1] and not head["center_sample"] else shape[-1] // 2 - int(head["center_sample"])
        low, high = max(int(head["discard_pre"]), -start), min(count - int(head["discard_post"]), shape[-1] - start)
        if not (0 <= z < shape[-3] and 0 <= y < shape[-2] and low < high and len(values) == shape[-4]):
            raise ValueError(f"acquisition {int(head['scan_counter'])} lies outside the encoded space of {shape[-4:]}")
        sample = (ranks[name][index[name][k]] for name in counters)
        place: Any = (*sample, slice(None), z, y, slice(start + low, start + high))
        total[place] += shares[k] * values[:, low:high]
        weight[place] += shares[k]
    return total / np.where(weight > 0, weight, 1)


def _reference(lines: Any, slices: Any, encoding: Encoding, centres: list[int]) -> Any:
    """The k-space of a separate reference scan, which may count its lines from its own first one."""
    lines = lines[np.isin(lines["head"]["idx"]["slice"], slices)]
    steps = [lines["head"]["idx"][f"kspace_encode_step_{step}"].astype(int) for step in (2, 1)]
    middles = [(own.min() + own.max() + 1) // 2 for own in steps]
    centres = [centre if abs(centre - middle) <= 2 else int(middle) for centre, middle in zip(centres, middles)]
    return _kspace(lines, {"slice": slices}, encoding, centres)


def _sort_records(records: Any, encoding: Encoding, notes: list[str]) -> tuple[Any, Any]:
    """The lines of the image, and those of a separate reference scan."""
    measured = records[~_flagged(records, _NOISE)]
    unused = _flagged(measured, _AUXILIARY) | (measured["head"]["encoding_space_ref"] != 0)
    if unused.any():
        notes.append(f"left out {int(unused.sum())} acquisitions: navigators, corrections, or of another encoding")
    lines = measured[~unused]
    calibrating = _flagged(lines, _CALIBRATION) & ~_flagged(lines, _ALSO_IMAGING)
    if encoding.calibration_mode in ("separate", "external", "other") and calibrating.any():
        notes.append(f"kept {int(calibrating.sum())} lines of a reference scan apart, for the coil maps")
        return lines[~calibrating], lines[calibrating]
    if calibrating.any():
        notes.append(f"took {int(calibrating.sum())} calibration lines as data, where they fill gaps")
    return lines, lines[:0]


def read_ismrmrd(group: Any) -> Scan:
    encoding, records, notes = Encoding(group["xml"][()]), group["data"][()], list[str]()
    lines, reference = _sort_records(records, encoding, notes)
    if not len(lines):
        raise ValueError("it holds no imaging data")
    slices, gap = _slices(lines["head"], notes)
    counters = {name: np.unique(lines["head"]["idx"][name]) for name in _BATCH} | {"slice": slices}
    centres, ndim = [encoding.centre(2), encoding.centre(1)], 3 if encoding.shape[0] > 1 else 2
    matrix, noise = None, records[_flagged(records, _NOISE)]
    if len(noise) and lines["head"]["active_channels"][0] > 1:
        matrix = _whitening(np.concatenate([_samples(record) for record in noise], 1)).astype(np.complex64)
        notes.append(f"whitened the coils with {len(noise)} noise scans")

    def finished(kspace: Any, notes: list[str]) -> Tensor:
        if matrix is not None:
            kspace = np.moveaxis(np.tensordot(matrix, kspace, (1, -4)), 0, -4)
        data = crop_readout(as_tensor("data", kspace), -1, encoding, notes)
        return data.reshape(*(n for n in data.shape[:-4] if n > 1), data.shape[-4], *data.shape[-ndim:])

    data = finished(_kspace(lines, counters, encoding, centres), notes)
    if named := [name for name, values in counters.items() if len(values) > 1]:
        notes.append(f"the data's leading axes count each {' and '.join(named)}")
    spacing = [view / n for view, n in zip(encoding.view, encoding.shape)]
    thickness = (gap or encoding.thickness) if ndim == 2 and len(slices) > 1 else None
    scan = kspace_scan(data, Grid(data.shape[-ndim:], spacing[-ndim:]), notes, thickness)
    if len(reference):
        scan.calibration = finished(_reference(reference, slices, encoding, centres), [])
    elif set(named) - {"slice"} and not _has_middle(scan):
        frames = data.reshape(-1, *data.shape[-ndim - 1 - (len(slices) > 1) :])
        scan.calibration = frames.sum(0) / (frames != 0).sum(0).clamp_min(1)
        notes.append("the coil maps come from the mean of all frames, as a single one lacks the middle of k-space")
    if float(encoding.node.findtext("{*}parallelImaging/{*}multiband/{*}multiband_factor", "1")) > 1:
        notes.append("it is a multiband scan, and its simultaneous slices are not separated")
    return scan


def _has_middle(scan: Scan) -> bool:
    if scan.geometry.mask is None:
        return True
    try:
        estimate_coil_maps(scan.geometry.mask.to(scan.data), scan.grid.ndim)
    except ValueError:
        return False
    return True
