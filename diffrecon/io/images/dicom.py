"""DICOM image series (PS3.3, C.7.6.2 and C.7.6.16)."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import torch
from pydicom.pixels import apply_modality_lut
from pydicom.uid import SecondaryCaptureImageStorage

from diffrecon import _checks
from diffrecon.io._dicom_exam import exam_of
from diffrecon.io._dicom_pixels import is_projections, stored_frames
from diffrecon.io._files import check_size, is_dicom, natural_order, reading
from diffrecon.io.images.nifti import placed
from diffrecon.scans import Image

_EVEN = 0.05  # of the slices' distance: how far one may lie from its place in an even stack
_FINEST = 4  # times the mean distance; one stray pair of slices must not multiply the volume
_SAME = 0.01  # mm between the places of two time points
_IN_LINE = 0.1  # of a pixel, by which a slice may lie aside through the rounding of its position


@dataclass
class _Slice:
    values: Any
    position: Any
    axes: Any  # one pixel's step along a row and down a column, in mm toward left, posterior, superior
    thickness: float
    gate: int  # or time point


def _files(path: Path) -> Iterator[tuple[Path, Any]]:
    if path.is_dir():
        yield from ((file, file) for file in natural_order(path.rglob("*")) if is_dicom(file))
    elif is_dicom(path):
        yield path, path
    else:
        with zipfile.ZipFile(path) as archive:
            check_size("the archive", [sum(entry.file_size for entry in archive.infolist())], 1)
            for name in archive.namelist():
                if (content := archive.read(name))[128:132] == b"DICM":
                    yield path / name, io.BytesIO(content)


def _find(data: Any, frame: int, group: str, name: str, default: Any = None) -> Any:
    """An attribute of one frame: from its own functional group, the shared one, NM's detector, or the top level."""
    own, shared = data.get("PerFrameFunctionalGroupsSequence"), data.get("SharedFunctionalGroupsSequence")
    places = [groups.get(group) for groups in (own and own[frame], shared and shared[0]) if groups]
    for place in (*places, data.get("DetectorInformationSequence"), [data]):
        if place and (value := place[0].get(name)) not in (None, ""):
            return value
    return default


def _scale(data: Any, frame: int) -> tuple[float, float, str | None]:
    """The slope, the intercept and the unit: of the rescale, or for want of one of a dose or a real-world mapping."""
    slope, intercept = (
        float(_find(data, frame, "PixelValueTransformationSequence", *key))
        for key in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    if data.get("DoseGridScaling"):
        return float(data.DoseGridScaling), 0.0, {"GY": "Gy"}.get(data.get("DoseUnits"))
    mappings = data.get("RealWorldValueMappingSequence") or []
    if (slope, intercept) == (1, 0) and len(mappings) == 1 and "RealWorldValueSlope" in (mapping := mappings[0]):
        unit = (mapping.get("MeasurementUnitsCodeSequence") or [{}])[0].get("CodeValue")
        return mapping.RealWorldValueSlope, mapping.get("RealWorldValueIntercept", 0.0), unit
    if data.get("Modality") != "CT":
        return slope, intercept, {"BQML": "Bq/ml", "GML": "SUV"}.get(data.get("Units"), data.get("Units"))
    return slope, intercept, _ct_unit(data, frame)


def _ct_unit(data: Any, frame: int) -> str | None:
    """The standard lets only an original slice go without a type, and "US" means unspecified (PS3.3, C.8.2.1)."""
    stated = _find(data, frame, "PixelValueTransformationSequence", "RescaleType", "")
    if stated not in ("", "US"):
        return "HU" if stated.startswith("HU") else stated
    # Scanners often write "US" on ordinary slices, but an enhanced file uses it for its maps of flow or of a material.
    is_map = stated == "US" and ("PerFrameFunctionalGroupsSequence" in data or "DERIVED" in data.get("ImageType", []))
    return None if is_map else "HU"


def _time_point(data: Any, frame: int) -> int:
    if (index := _find(data, frame, "FrameContentSequence", "TemporalPositionIndex")) is not None:
        return int(index)
    return int(data.get("TemporalPositionIdentifier") or 0)


def _slices(data: Any) -> Iterator[_Slice]:
    if is_projections(data):
        raise ValueError("it holds SPECT projections, not an image; use load_scan")
    if data.get("SamplesPerPixel", 1) != 1:
        raise ValueError("it is in colour")
    frames = stored_frames(data)
    frames = apply_modality_lut(frames, data) if data.get("ModalityLUTSequence") else frames
    # A gated NM volume numbers its frames by gate and by slice.
    gates, places = (np.ravel(data.get(f"{name}Vector") or []).astype(int) - 1 for name in ("TimeSlot", "Slice"))
    heights = np.ravel(data.get("GridFrameOffsetVector") or []).astype(float)  # of a dose's planes
    for k, stored in enumerate(frames):
        slope, intercept, _ = _scale(data, k)
        cosines = np.array(
            _find(data, k, "PlaneOrientationSequence", "ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float
        ).reshape(2, 3)
        # PixelSpacing gives the distance between rows first.
        spacing = np.array(_find(data, k, "PixelMeasuresSequence", "PixelSpacing", [1, 1]), float)[::-1]
        thickness = float(_find(data, k, "PixelMeasuresSequence", "SliceThickness") or 1)
        step = np.cross(*cosines) * float(data.get("SpacingBetweenSlices") or thickness)
        position = _find(data, k, "PlanePositionSequence", "ImagePositionPatient")
        position = step * int(data.get("InstanceNumber") or 0) if position is None else np.array(position, float)
        if len(heights) == len(frames):
            position = position + (heights[k] - heights[0]) * np.cross(*cosines)
        elif "PerFrameFunctionalGroupsSequence" not in data:
            position = position + (places[k] if len(places) == len(frames) else k) * step
        values = (stored * slope + intercept).astype(np.float32)
        gate = gates[k] if len(gates) == len(frames) else _time_point(data, k)
        yield _Slice(values, position, cosines * spacing[:, None], thickness, gate)


def _evenly_spaced(values: Any, heights: Any, notes: list[str]) -> Any:
    """Slices at any heights, interpolated to the thinnest of their distances."""
    gaps = np.diff(heights)
    count = round((heights[-1] - heights[0]) / max(gaps.min(), gaps.mean() / _FINEST)) + 1
    check_size("the evenly spaced volume", (count, *values.shape[1:]), 16)
    message = (
        f"DICOM slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some may be missing; interpolated "
        f"{len(values)} slices to {count} even ones"
    )
    _checks.warn(message)
    notes.append(message)
    index = np.interp(np.linspace(heights[0], heights[-1], count), heights, np.arange(len(heights)))
    below = np.minimum(index.astype(int), len(heights) - 2)
    share = (index - below).astype(np.float32)[:, None, None]
    return values[below] * (1 - share) + values[below + 1] * share


def _in_line(slices: list[_Slice], heights: Any) -> Any:
    """Their values, each moved within its plane onto the line from the first slice to the last."""
    shares = (heights - heights[0]) / (np.ptp(heights) or 1)
    line = slices[0].position + np.outer(shares, slices[-1].position - slices[0].position)
    aside = ([s.position for s in slices] - line) @ np.linalg.pinv(slices[0].axes)  # in columns and rows
    if np.abs(aside).max() < _IN_LINE:
        return np.stack([s.values for s in slices])
    from scipy import ndimage

    return np.stack([ndimage.shift(s.values, by[::-1], order=1, mode="nearest") for s, by in zip(slices, aside)])


def _volume(slices: list[_Slice], first: Any) -> Image:
    axes, notes = slices[0].axes, [_title(first)]
    if any(s.values.shape != slices[0].values.shape or not np.allclose(s.axes, axes, atol=1e-3) for s in slices):
        raise ValueError("the slices of a series differ in size or orientation")
    normal = np.cross(*axes) / np.linalg.norm(np.cross(*axes))
    slices = sorted(slices, key=lambda s: s.position @ normal)
    heights = np.array([s.position @ normal for s in slices])
    values = _in_line(slices, heights)
    step = normal * slices[0].thickness
    if len(gaps := np.diff(heights)):
        if gaps.min() < 1e-4:
            raise ValueError("several slices lie at one position; put each time frame or echo in its own folder")
        if np.abs(heights - np.linspace(heights[0], heights[-1], len(heights))).max() > _EVEN * gaps.mean():
            values = _evenly_spaced(values, heights, notes)
        step = (slices[-1].position - slices[0].position) / (len(values) - 1)
    affine = np.eye(4)
    affine[:3] = np.stack([*axes, step, slices[0].position], 1) * [[-1], [-1], [1]]
    sized = _find(first, 0, "PixelMeasuresSequence", "PixelSpacing") is not None
    return placed(values.T, affine, unit=_scale(first, 0)[2], notes=notes, sized=sized, exam=exam_of(first))


def _lie_alike(volume: Any, other: Any) -> bool:
    return volume.data.shape == other.data.shape and torch.allclose(volume.affine, other.affine, atol=_SAME)


def _gated_volume(slices: list[_Slice], first: Any) -> Image:
    volumes = [_volume([s for s in slices if s.gate == gate], first) for gate in sorted({s.gate for s in slices})]
    if len(volumes) == 1:
        return volumes[0]
    if any(not _lie_alike(volume, volumes[0]) for volume in volumes):
        if len({tuple(s.position.round(3)) for s in slices}) == len(slices):  # each slice has a time of its own
            return _volume(slices, first)
        raise ValueError("its time points differ in their slices' number or place")
    notes = [
        *volumes[0].notes,
        f"the leading axis counts the {'gates' if 'TimeSlotVector' in first else 'time points'}",
    ]
    return replace(volumes[0], data=torch.stack([volume.data for volume in volumes]), notes=notes)


def _title(data: Any) -> str:
    name = data.get("SeriesDescription") or data.get("SeriesNumber") or ""
    return f"{data.get('Modality', 'unknown')} series {name}".strip()


def _is_placed(data: Any) -> bool:
    return _find(data, 0, "PlanePositionSequence", "ImagePositionPatient") is not None


def _is_by_product(data: Any) -> bool:
    """A study holds screenshots, reports, scout views and raw projections beside its volumes."""
    captured = data.get("Modality") in ("OT", "SC") or data.get("SOPClassUID") == SecondaryCaptureImageStorage
    scout = "LOCALIZER" in (data.get("ImageType") or [])
    return data.get("SamplesPerPixel", 1) != 1 or is_projections(data) or scout or (captured and not _is_placed(data))


def read_series(path: Path) -> list[tuple[Image, str]]:
    """Each series, and the text that tells its patient from others; empty if there is none."""
    series: dict[Any, tuple[list[_Slice], Any]] = {}
    by_products = []

    def add(name: Path, data: Any) -> None:
        with reading(name, "a DICOM image"):
            series.setdefault(data.get("SeriesInstanceUID"), ([], data))[0].extend(_slices(data))

    for name, source in _files(path):
        with reading(name, "a DICOM image"):
            if "Rows" not in (data := pydicom.dcmread(source)):
                continue
            if _is_by_product(data):
                by_products.append((name, data))
                continue
        add(name, data)
    if not series:  # then they are what was meant
        for name, data in by_products:
            add(name, data)
        by_products = []
    if not series:
        raise ValueError("it holds no DICOM images")
    if any(_is_placed(first) for _, first in series.values()):  # then a single page without a place is a report
        for key in [key for key, (slices, first) in series.items() if len(slices) == 1 and not _is_placed(first)]:
            by_products.append((path, series.pop(key)[1]))
    images = [_gated_volume(*entry) for entry in series.values()]
    for image in images if by_products else ():
        titles = ", ".join(sorted({_title(data) for _, data in by_products}))
        image.notes.append(f"left out {len(by_products)} files of screenshots, scout views or projections ({titles})")
    return [(image, str(first.get("PatientID") or "")) for image, (_, first) in zip(images, series.values())]
