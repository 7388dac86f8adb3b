"""SPECT projections in DICOM NM (PS3.3, C.8.4.8 to C.8.4.12)."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import SPECTCamera
from diffrecon.io._files import check_size
from diffrecon.io._types import Scan


def _numbers(item: Any, name: str) -> Any:
    value = item.get(name)
    return np.array([] if value in (None, "") else value, float).ravel()


def _vector(data: Any, name: str, frames: int) -> Any:
    """Each frame's index, from zero."""
    values = _numbers(data, name).astype(int) - 1
    if len(values) not in (0, frames) or (values < 0).any():
        raise ValueError(f"its {name} must number {frames} frames from 1, got {len(values)} values")
    return values if len(values) else np.zeros(frames, int)


def _start(rotation: Any, heads: Any, head: int, first_rotation: Any) -> float:
    """A head's first angle. If only the rotation gives one, the heads are evenly spaced."""
    own, start, first = (_numbers(item, "StartAngle") for item in (heads[head], rotation, first_rotation))
    if len(own):
        return float(own[0] + (start[0] - first[0] if len(start) and len(first) else 0))
    if not len(start):
        raise ValueError("it has no StartAngle")
    return float(start[0] + 360 * head / len(heads))


def _views(data: Any, frames: Any, head_of: Any, rotation_of: Any, view_of: Any) -> tuple[Any, Any, Any]:
    """Each frame as the camera sees it with the head last, and its angle and radius."""
    rotations, heads = data.RotationInformationSequence, data.get("DetectorInformationSequence") or [pydicom.Dataset()]
    result = []
    for frame, head, turn, view in zip(frames, head_of, rotation_of, view_of):
        if head >= len(heads) or turn >= len(rotations):
            raise ValueError(
                f"a frame belongs to detector {head + 1} and rotation {turn + 1}, which it does not describe"
            )
        rotation = rotations[turn]
        sign = {"CC": 1, "CW": -1}[_checks.choice("RotationDirection", rotation.get("RotationDirection"), ("CC", "CW"))]
        step = rotation.get("AngularStep") or rotation.ScanArc / rotation.NumberOfFramesInRotation
        # DICOM's zero is at the patient's back, and ours in front. Both turn counter-clockwise, seen from the feet.
        angle = math.radians(_start(rotation, heads, head, rotations[0]) + 180 + sign * abs(float(step)) * view)
        first = math.radians(_start(rotations[0], heads, head, rotations[0]) + 180)
        cosines = _numbers(heads[head], "ImageOrientationPatient")
        if len(cosines) == 6 and cosines[0] * math.cos(first) - cosines[1] * math.sin(first) < -0.5:
            frame = frame[:, ::-1]
        radii = max(
            (_numbers(item, "RadialPosition") for item in (heads[head], rotation)), key=lambda r: min(len(r), 2)
        )
        radius = radii[min(view, len(radii) - 1)] if len(radii) else math.nan
        result.append((frame if len(cosines) == 6 and cosines[5] > 0.5 else frame[::-1], angle, radius))
    images, angles, distances = map(np.array, zip(*result))
    return images, angles, distances


def _scatter(counts: list[Any], limits: list[Any], peak: int, notes: list[str]) -> Any:
    """The trapezoid under the peak, between the windows beside it (Ogawa et al., IEEE Trans.

    Med. Imaging 10, 408, 1991).
    """
    if not len(limits[peak]):
        return None
    (low, high), total = limits[peak], None
    for edge, end, side in ((low, 1, "lower"), (high, 0, "upper")):
        beside = [
            k for k, own in enumerate(limits) if k != peak and len(own) and abs(own[end] - edge) < 0.25 * (high - low)
        ]
        if beside:
            total = counts[beside[0]] * (high - low) / np.ptp(limits[beside[0]]) / 2 + (0 if total is None else total)
            notes.append(f"estimated scatter from the {side} window, number {beside[0] + 1}")
    return total


def _limits(window: Any) -> Any:
    """In keV. A window of several ranges has none."""
    ranges = window.get("EnergyWindowRangeSequence") or []
    both: Any = (
        np.concatenate([_numbers(ranges[0], f"EnergyWindow{end}Limit") for end in ("Lower", "Upper")])
        if len(ranges) == 1
        else []
    )
    return both if len(both) == 2 and both[1] > both[0] else np.zeros(0)


def read_nm(path: Path, energy_window: int | None) -> Scan:
    data: Any = pydicom.dcmread(path)
    if data.get("Modality") != "NM" or "TOMO" not in data.get("ImageType", []):
        raise ValueError(
            f"it is not NM tomography but {data.get('Modality')} {'/'.join(data.get('ImageType', []))}; use load_image"
        )
    if missing := [name for name in ("RotationInformationSequence", "PixelSpacing", "PixelData") if not data.get(name)]:
        raise ValueError(f"it lacks {', '.join(missing)}")
    check_size("its frames", (int(data.get("NumberOfFrames") or 1), data.Rows, data.Columns), 16)
    frames = data.pixel_array.reshape(-1, data.Rows, data.Columns) * float(data.get("RescaleSlope") or 1) + float(
        data.get("RescaleIntercept") or 0
    )
    energy, *index = (
        _vector(data, f"{name}Vector", len(frames)) for name in ("EnergyWindow", "Detector", "Rotation", "AngularView")
    )
    order = np.lexsort((*index[::-1], energy))
    parts = [order[energy[order] == k] for k in range(energy.max() + 1)]
    keys = [np.stack(index)[:, part] for part in parts]
    if any(not np.array_equal(key, keys[0]) for key in keys) or np.unique(keys[0], axis=1).shape != keys[0].shape:
        raise ValueError("its frame vectors must give every energy window the same views, each once")
    views = [_views(data, frames[part], *keys[0]) for part in parts]
    counts, (_, angles, radii), notes = [view[0] for view in views], views[0], []

    described = list(data.get("EnergyWindowInformationSequence") or [])
    limits = [_limits(described[k]) if k < len(described) else np.zeros(0) for k in range(len(parts))]
    densities = [c.sum() / (np.ptp(own) if all(map(len, limits)) else 1) for c, own in zip(counts, limits)]
    named = [
        k < len(described) and "scat" in str(described[k].get("EnergyWindowName", "")).lower()
        for k in range(len(parts))
    ]
    peak = (
        max(range(len(parts)), key=lambda k: (not named[k], densities[k]))
        if energy_window is None
        else _checks.integer("energy_window", energy_window, 1, len(parts)) - 1
    )
    notes.append(
        f"took energy window {peak + 1} of "
        f"{len(parts)}{' ({:g} to {:g} keV)'.format(*limits[peak]) if len(limits[peak]) else ''}, from "
        f"{index[0].max() + 1} heads"
    )
    spacing = _numbers(data, "PixelSpacing").tolist()
    if not (radii > 0).all():
        radii = np.full(len(angles), data.Columns * spacing[-1] / 2)
        notes.append(f"found no radii, so took {radii[0]:g} mm; this matters only with a collimator")
    camera, scatter = (
        SPECTCamera(angles % (2 * math.pi), (data.Rows, data.Columns), spacing, radii),
        _scatter(counts, limits, peak, notes),
    )
    background = None if scatter is None else as_tensor("scatter", scatter).float().clamp_min(0)
    energy_kev = float(np.mean(limits[peak])) if len(limits[peak]) else None
    return Scan(
        as_tensor("data", counts[peak]).float(),
        camera,
        camera.default_grid(),
        "spect",
        background=background,
        energy=energy_kev,
        notes=notes,
    )
