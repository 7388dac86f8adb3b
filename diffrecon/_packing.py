"""Data sets that are published as many files, and kept as one."""

import gzip
import hashlib
import io
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Parts = Iterable[tuple[str, bytes]]  # the published files' names and contents

# The chest slices' names hold a number, an age and, for the first fifty, the use of contrast. A dash is a duplicate.
_CHEST_AGES = (
    "60 69 74 75 56 48 - 61 51 48 60 61 61 - 71 61 63 60 74 70 66 67 74 61 60 74 70 64 74 78 76 39 61 71 - 59 74 "
    "74 71 74 69 45 71 69 72 74 72 69 77 61 74 63 72 73 82 71 83 49 82 74 80 74 67 73 58 82 - 60 72 74 74 65 60 "
    "74 74 80 68 74 66 71 70 58 47 82 67 - 73 44 67 71 67 72 72 67 52 71 83 60 61 "
)
_WITH_CONTRAST = 50
_AIR = -1024  # in Hounsfield units. Scanners mark what lies outside their field with lower values.


class Packing(NamedTuple):
    """The files to download, how to write them as one, and the bytes by which that one is known."""

    parts: list[str]
    write: Callable[[Path, Parts], None]
    contents: Callable[[Path], Iterable[bytes]]

    def checksum(self, path: Path) -> str:
        """An archive's own bytes would depend on the date and on the compressor."""
        digest = hashlib.sha256()
        for content in self.contents(path):
            digest.update(content)
        return digest.hexdigest()


def _save_arrays(path: Path, arrays: dict[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


def brainweb(subjects: Iterable[int]) -> Packing:
    """Every second voxel of the published volumes, which have 0.5 mm and are gzipped NetCDF."""

    def write(path: Path, parts: Parts) -> None:
        from scipy.io import netcdf_file

        labels = {}
        for name, content in parts:
            with netcdf_file(io.BytesIO(gzip.decompress(content))) as volume:
                labels[name.partition("_")[0]] = volume.variables["image"].data[::2, ::2, ::2].astype(np.uint8)
        _save_arrays(path, labels)

    def contents(path: Path) -> list[bytes]:
        with np.load(path) as arrays:
            return [arrays[name].tobytes() for name in sorted(arrays)]

    return Packing([f"subject{number:02d}_crisp_v.mnc.gz" for number in subjects], write, contents)


def zipped(pattern: str, numbers: Iterable[int]) -> Packing:
    """The files as they are, in a zip."""

    def write(path: Path, parts: Parts) -> None:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in parts:
                archive.writestr(name, content)

    def contents(path: Path) -> list[bytes]:
        with zipfile.ZipFile(path) as archive:
            return [archive.read(name) for name in sorted(archive.namelist())]

    return Packing([pattern.format(number) for number in numbers], write, contents)


def _write_chest(path: Path, parts: Parts) -> None:
    import pydicom

    images, patients, spacings = [], [], []
    for _, content in parts:
        file = pydicom.dcmread(io.BytesIO(content))
        hu = np.maximum(file.pixel_array * float(file.RescaleSlope) + float(file.RescaleIntercept), _AIR)
        images.append(hu.reshape(len(hu) // 2, 2, -1, 2).mean((1, 3)).round().astype(np.int16))
        patients.append(str(file.PatientID))
        spacings.append(2 * float(file.PixelSpacing[0]))
    _save_arrays(path, {"hu": np.stack(images), "patient": np.array(patients), "spacing_mm": np.array(spacings)})


def chest() -> Packing:
    """DICOM slices, binned 2 × 2. The checksum covers whose slice each is, on which a split by patient rests."""

    def contents(path: Path) -> list[bytes]:
        with np.load(path) as arrays:
            return [" ".join(arrays["patient"]).encode()]

    ages = {number: int(age) for number, age in enumerate(_CHEST_AGES.split()) if age != "-"}
    names = [f"ID_{k:04d}_AGE_{age:04d}_CONTRAST_{k < _WITH_CONTRAST:d}_CT.dcm" for k, age in ages.items()]
    return Packing(names, _write_chest, contents)
