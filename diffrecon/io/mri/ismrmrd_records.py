"""The acquisitions of an ISMRMRD file: what each is for, and where its slice lies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon.geometry import Grid
from diffrecon.io.mri.kspace import Encoding
from diffrecon.mri import in_step, mismatch_in, mismatch_of
from diffrecon.scans import place_at


def _bits(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


_NOISE, _CALIBRATION, _ALSO_IMAGING, _REVERSE = _bits(19), _bits(20), _bits(21), _bits(22)
_NAVIGATOR = _bits(24)
_AUXILIARY = _bits(23, 24, 26, 27, 28, 29, 30, 31)  # navigators, feedback, dummies and corrections
_BATCH = ("repetition", "set", "phase", "contrast", "slice")
_NEAREST = ("slice", "contrast", "repetition", "set", "phase", "average", "kspace_encode_step_2")
_PLACES = ("kspace_encode_step_1", "kspace_encode_step_2", "average", "segment")
_NO_VOLUME = "its slices are not an even, straight stack, so each is an image of its own and they make no volume"
_ENOUGH_NOISE = 8  # samples for each coil; with fewer, whitening would add more unevenness than it takes
_STILL = 0.5  # mm by which a position may differ unremarked
_FOLLOWED, _TURNED = 30.0, 0.2  # mm and radians, by which a scanner may move a slice to follow breathing or a head


def _flagged(records: Any, bits: int) -> Any:
    return records["head"]["flags"] & np.uint64(bits) != 0


def samples_of(record: Any, as_taken: bool = False) -> Any:
    """``(coils, samples)``. A line that was read backward is turned round, unless it is wanted ``as_taken``."""
    head = record["head"]
    values = record["data"].view(np.complex64).reshape(int(head["active_channels"]), int(head["number_of_samples"]))
    return values[:, ::-1] if int(head["flags"]) & _REVERSE and not as_taken else values


def span_of(head: Any) -> tuple[int, int, int | None]:
    """Of a line that runs forward by now: the first sample to keep, the end of those, and the echo's, if stated."""
    count, echo = int(head["number_of_samples"]), int(head["center_sample"])
    before, after = int(head["discard_pre"]), int(head["discard_post"])
    if not int(head["flags"]) & _REVERSE:
        return before, count - after, echo or None
    return after, count - before, (echo or None) if echo in (0, count // 2) else count - 1 - echo  # the middle stays


def counter_of(heads: Any, name: str) -> Any:
    return heads["idx"]["user"][:, int(name[5:])] if name.startswith("user_") else heads["idx"][name]


def _stacked(records: Any) -> Tensor:
    """``(coils, lines, samples)``."""
    return torch.from_numpy(np.stack([samples_of(record) for record in records], 1))


def _both_ways(records: Any) -> bool:
    return len(np.unique(_flagged(records, _REVERSE))) == 2


def _by_navigators(navigators: Any, key: Any, image: Tensor) -> Tensor:
    for name, value in zip(_NEAREST, key):  # a scan may have navigators for each image, or only for the first
        alike = navigators[navigators["head"]["idx"][name] == value]
        navigators = alike if _both_ways(alike) else navigators
    backward = _flagged(navigators, _REVERSE)
    ahead, back = _stacked(navigators[~backward]), _stacked(navigators[backward])
    if image.shape[::2] != back.shape[::2]:
        raise ValueError("its phase-correction lines differ from the image's in their samples or their coils")
    return mismatch_of(ahead, back)


def _by_the_image(lines: Any) -> Tensor | None:
    if not _both_ways(lines) or len(np.unique(lines["head"]["number_of_samples"])) > 1:
        return None
    values, rows = _stacked(lines), lines["head"]["idx"]["kspace_encode_step_1"].astype(np.int64)
    halves = values.new_zeros(2, len(values), np.ptp(rows) + 1, values.shape[-1])
    halves[_flagged(lines, _REVERSE).astype(np.int64), :, rows - rows.min()] = values.transpose(0, 1)
    return mismatch_in(*halves)


def without_ghost(lines: Any, records: Any, notes: list[str]) -> Any:
    """Echo-planar lines, with the backward ones in step with the others: by their navigators, or else by the image."""
    navigators, backward = records[_flagged(records, _NAVIGATOR)], _flagged(lines, _REVERSE)
    if not backward.any():
        return lines
    lines, counters = lines.copy(), np.stack([lines["head"]["idx"][name] for name in _NEAREST], 1)
    is_navigated, is_changed = _both_ways(navigators), False
    for key in np.unique(counters[backward], axis=0):
        own = (counters == key).all(1)
        image = _stacked(lines[own & backward])
        mismatch = _by_navigators(navigators, key, image) if is_navigated else _by_the_image(lines[own])
        if mismatch is not None:
            is_changed = True
            for k, values in zip(np.flatnonzero(own & backward), in_step(image, mismatch).unbind(1)):
                lines["data"][k] = values.flip(-1).contiguous().numpy().view(np.float32).ravel()
    if is_changed:
        means = f"{len(navigators)} phase-correction lines" if is_navigated else "the phase that the images show"
        notes.append(f"removed the echo-planar ghost with {means}")
    return lines


def _whitening(noise: Any) -> Any:
    """The matrix that makes the coils' noise white and independent, at its mean power."""
    covariance = noise @ noise.conj().T / noise.shape[1]
    power, vectors = np.linalg.eigh(covariance / max(np.trace(covariance).real / len(covariance), 1e-300))
    return (vectors / np.sqrt(np.maximum(power, 1e-4))) @ vectors.conj().T


def _check_still(heads: Any) -> None:
    """The lines of each image must be of one slice of the patient."""
    counters = np.stack([heads["idx"][name] for name in _BATCH], 1)
    _, first, image = np.unique(counters, axis=0, return_index=True, return_inverse=True)
    for field, limit in (("position", _FOLLOWED), ("read_dir", _TURNED)):
        if np.linalg.norm(heads[field] - heads[field][first][image.ravel()], axis=1).max() > limit:
            raise ValueError(
                f"the lines of one image differ in their {field}; give each slice a counter of its own, and store a "
                "readout that turns as a trajectory"
            )


def _slices(heads: Any, thickness: float, notes: list[str]) -> tuple[Any, float | None]:
    """The slice counters in the order of their places, and the distance between those if they make a volume."""
    counters, first = np.unique(heads["idx"]["slice"], return_index=True)
    positions, normals = heads["position"][first].astype(float), heads["slice_dir"][first].astype(float)
    offsets = positions - positions[0]
    farthest = offsets[np.linalg.norm(offsets, axis=1).argmax()]
    if np.ptp(normals, axis=0).max() > 1e-2:
        notes.append(_NO_VOLUME)
        return counters, None
    if not farthest.any():
        return counters, thickness if len(counters) > 1 else None
    normal = normals[0] if normals[0].any() else farthest
    heights = offsets @ (normal := normal / np.linalg.norm(normal))
    order = (heights * (1 if np.median(np.diff(heights)) >= 0 else -1)).argsort(kind="stable")  # as most steps go
    gaps = np.abs(np.diff(heights[order]))
    if np.linalg.norm(np.cross(offsets, normal), axis=1).max() > _STILL or np.ptp(gaps) > 0.05 * gaps.mean():
        notes.append(_NO_VOLUME)
        return counters[order], None
    return counters[order], float(gaps.mean()) or thickness


def place_of(heads: Any, slices: Any, grid: Grid) -> Any:
    """Of slices in this order, or None unless their directions are given and they make an even stack."""
    each = np.array([heads[heads["idx"]["slice"] == counter][0] for counter in slices])
    first, last = each[[0, -1]]
    axes = np.array([first["read_dir"], -first["phase_dir"], first["slice_dir"]], float)  # rows run against y
    if not np.allclose(axes @ axes.T, np.eye(3), atol=1e-2) or np.ptp(heads["slice_dir"], axis=0).max() > 1e-2:
        return None
    length = (last["position"] - first["position"]) @ axes[2]
    if (
        np.abs(each["position"] - np.linspace(first["position"], first["position"] + length * axes[2], len(each))).max()
        > _STILL
    ):
        return None
    axes[2] *= -1 if length < 0 else 1
    # The position is that of pixel n // 2, which on an even axis lies half a pixel beyond the middle.
    beyond = [float(axis[len(axis) // 2]) for axis in grid.coordinates()[::-1]]
    return place_at((first["position"] + last["position"]) / 2 - beyond @ axes[: grid.ndim], axes)


def sort_records(records: Any, encodings: list[Encoding], notes: list[str]) -> tuple[Any, Any]:
    """The lines of the image, and those of a separate reference scan, which may have an encoding of its own."""
    encoding, measured = encodings[0], records[~_flagged(records, _NOISE | _AUXILIARY)]
    spaces = measured["head"]["encoding_space_ref"]
    alike = [k for k, other in enumerate(encodings) if k and np.allclose(other.view, encoding.view, 0.01)]
    lines, reference = measured[spaces == 0], measured[np.isin(spaces, alike) & _flagged(measured, _CALIBRATION)]
    if unused := int((~_flagged(records, _NOISE | _NAVIGATOR)).sum()) - len(lines) - len(reference):
        notes.append(f"left out {unused} acquisitions: navigators, corrections, or of another encoding")
    if len(reference):
        notes.append(f"kept {len(reference)} lines of another encoding's reference scan apart, for the coil maps")
        return lines, reference
    calibrating = only_calibrates(lines)
    if encoding.calibration_mode in ("separate", "external", "other") and calibrating.any():
        notes.append(f"kept {int(calibrating.sum())} lines of a reference scan apart, for the coil maps")
        return lines[~calibrating], lines[calibrating]
    if calibrating.any():
        notes.append(f"took {int(calibrating.sum())} calibration lines as data, where they fill gaps")
    return lines, lines[:0]


def only_calibrates(records: Any) -> Any:
    return _flagged(records, _CALIBRATION) & ~_flagged(records, _ALSO_IMAGING)


def coil_whitening(records: Any, coils: int, notes: list[str]) -> Any:
    """A matrix from the noise scans, or None."""
    noise = records[_flagged(records, _NOISE)]
    if not len(noise) or coils == 1:
        return None
    kept = [
        samples_of(one)[:, slice(*span_of(one["head"])[:2])] for one in noise[noise["head"]["active_channels"] == coils]
    ]
    samples = np.concatenate([np.zeros((coils, 0), complex), *(own for own in kept if np.isfinite(own).all())], 1)
    if samples.any(0).sum() < _ENOUGH_NOISE * int(coils) or not samples.any(1).all():
        notes.append("did not whiten the coils, since the noise scans are empty, too short or of other coils")
        return None
    notes.append(f"whitened the coils with {len(noise)} noise scan{'s' * (len(noise) > 1)}")
    return _whitening(samples).astype(np.complex64)


def _counters(heads: Any, encoding: Encoding) -> list[str]:
    """Beside the usual ones, the header's for diffusion, and a user's that tells repeated lines apart."""
    names = [encoding.diffusion] * (encoding.diffusion not in (None, *_BATCH)) + list(_BATCH)

    def kinds(names: Any) -> int:
        return len(np.unique(np.stack([counter_of(heads, name) for name in (*names, *_PLACES)], 1), axis=0))

    for name in (f"user_{k}" for k in range(heads["idx"]["user"].shape[1])):
        values = len(np.unique(counter_of(heads, name)))
        if name not in names and values > 1 and kinds([name, *names]) == values * kinds(names):
            names.insert(0, name)
    return names  # type: ignore[return-value]


def batch_counters(heads: Any, encoding: Encoding, notes: list[str]) -> tuple[dict[str, Any], float | None]:
    """The values of each counter that makes an axis of the batch, and the distance between the slices, if any."""
    _check_still(heads)
    slices, gap = _slices(heads, encoding.thickness, notes)
    counters = {name: np.unique(counter_of(heads, name)) for name in _counters(heads, encoding)} | {"slice": slices}
    if named := [name for name, values in counters.items() if len(values) > 1]:
        notes.append(f"the data's leading axes count each {' and '.join(named)}")
    return counters, gap
