"""DICOM image series (PS3.3, C.7.6.2 and C.7.6.16)."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from diffrecon.io._files import check_size, is_dicom, natural_order, reading
from diffrecon.io._nifti import placed
from diffrecon.io._types import Image


@dataclass
class _Slice:
    values: Any
    position: Any
    axes: Any  # one pixel's step along a row and down a column, in mm toward left, posterior, superior
    thickness: float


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


def _slices(data: Any) -> Iterator[_Slice]:
    if data.get("Modality") == "NM" and "TOMO" in data.get("ImageType", []):
        raise ValueError("it holds SPECT projections, not an image; use load_scan")
    if data.get("SamplesPerPixel", 1) != 1:
        raise ValueError("it is in colour")
    check_size("the image", (int(data.get("NumberOfFrames") or 1), data.Rows, data.Columns))
    for k, stored in enumerate(data.pixel_array.reshape(-1, data.Rows, data.Columns)):
        slope, intercept = (
            float(_find(data, k, "PixelValueTransformationSequence", *key))
            for key in (("RescaleSlope", 1), ("RescaleIntercept", 0))
        )
        cosines = np.array(
            _find(data, k, "PlaneOrientationSequence", "ImageOrientationPatient", [1, 0, 0, 0, 1, 0]), float
        ).reshape(2, 3)
        # PixelSpacing gives the distance between rows first.
        spacing = np.array(_find(data, k, "PixelMeasuresSequence", "PixelSpacing", [1, 1]), float)[::-1]
        thickness = float(_find(data, k, "PixelMeasuresSequence", "SliceThickness") or 1)
        step = np.cross(*cosines) * float(data.get("SpacingBetweenSlices") or thickness)
        position = _find(data, k, "PlanePositionSequence", "ImagePositionPatient")
        position = step * int(data.get("InstanceNumber") or 0) if position is None else np.array(position, float)
        if "PerFrameFunctionalGroupsSequence" not in data:
            position = position + k * step
        yield _Slice((stored * slope + intercept).astype(np.float32), position, cosines * spacing[:, None], thickness)


def _volume(slices: list[_Slice], first: Any) -> Image:
    axes = slices[0].axes
    if any(s.values.shape != slices[0].values.shape or not np.allclose(s.axes, axes, atol=1e-3) for s in slices):
        raise ValueError("the slices of a series differ in size or orientation")
    normal = np.cross(*axes) / np.linalg.norm(np.cross(*axes))
    slices = sorted(slices, key=lambda s: s.position @ normal)
    gaps, step = np.diff([s.position @ normal for s in slices]), normal * slices[0].thickness
    if len(gaps):
        if gaps.min() < 1e-4:
            raise ValueError("several slices lie at one position; put each time frame or echo in its own folder")
        if np.ptp(gaps) > 0.05 * gaps.mean():
            warnings.warn(
                f"DICOM slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some may be missing; the grid "
                "takes the mean",
                stacklevel=2,
            )
        step = (slices[-1].position - slices[0].position) / len(gaps)
    affine = np.eye(4)
    affine[:3] = np.stack([*axes, step, slices[0].position], 1) * [[-1], [-1], [1]]
    modality = first.get("Modality", "unknown")
    unit = "HU" if modality == "CT" else {"BQML": "Bq/ml"}.get(first.get("Units"), first.get("Units"))
    note = f"{modality} series {first.get('SeriesDescription') or first.get('SeriesNumber') or ''}".strip()
    return placed(np.stack([s.values for s in slices]).T, affine, unit=unit, notes=[note])


def read_series(path: Path) -> list[Image]:
    series: dict[Any, tuple[list[_Slice], Any]] = {}
    for name, source in _files(path):
        with reading(name, "a DICOM image"):
            if "Rows" in (data := pydicom.dcmread(source)):
                series.setdefault(data.get("SeriesInstanceUID"), ([], data))[0].extend(_slices(data))
    if not series:
        raise ValueError("it holds no DICOM images")
    return [_volume(*entry) for entry in series.values()]
