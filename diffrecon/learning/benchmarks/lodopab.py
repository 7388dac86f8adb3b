"""LoDoPaB-CT: low-dose scans simulated from chest CT, read from the user's own download.

Leuschner, Schmidt, Baguer and Maass, Sci. Data 8, 109 (2021); doi:10.5281/zenodo.3384092.
"""

import math
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from diffrecon.geometry import Grid
from diffrecon.io import PathLike, existing, reading
from diffrecon.learning.benchmarks import rivals
from diffrecon.learning.benchmarks.base import Benchmark, Rival
from diffrecon.learning.benchmarks.ellipses import dival_beam
from diffrecon.learning.data.simulation import Example
from diffrecon.operators import projector

_FIELD = 260.0  # mm
_MM_PER_METRE = 1000  # the files' line integrals are in metres
_PARTS = ("train", "validation", "test")
_FILES = "observation_PART_000.hdf5, ground_truth_PART_000.hdf5 and so on"


def _shape(path: Path) -> tuple[int, ...]:
    """Of the samples that were written. A part's last file may end in unused ones, which hold NaN."""
    with reading(existing(path), "a file of LoDoPaB"), h5py.File(path) as file:
        data = file.get("data")
        if not isinstance(data, h5py.Dataset) or data.ndim != 3:
            raise ValueError("it must hold an array 'data' with three axes")
        count = len(data)
        while count and math.isnan(data[count - 1, 0, 0]):
            count -= 1
        return count, *data.shape[1:]


def _read(path: Path, index: int) -> np.ndarray:
    with reading(path, "a file of LoDoPaB"), h5py.File(path) as file:
        return file["data"][index].astype(np.float32)


class _Part:
    """The pairs of one part, from as many of its files as there are."""

    def __init__(self, folder: Path, part: str) -> None:
        self.places: list[tuple[Path, Path, int]] = []
        self.shapes: set[tuple[tuple[int, ...], tuple[int, ...]]] = set()
        truths = {path.name: path for path in folder.rglob(f"ground_truth_{part}_*.hdf5")}
        for number, scans in enumerate(sorted(folder.rglob(f"observation_{part}_*.hdf5"))):
            if scans.name != (expected := f"observation_{part}_{number:03d}.hdf5"):
                raise FileNotFoundError(f"{folder}: it has {scans.name} where {expected} should come; unpack it again")
            name = scans.name.replace("observation", "ground_truth")
            images = truths.pop(name, scans.with_name(name))
            (count, *scan_shape), (other, *image_shape) = _shape(scans), _shape(images)
            if count != other:
                raise ValueError(f"{scans}: it holds {count} scans for the {other} images of {name}; unpack both again")
            self.shapes.add((tuple(scan_shape), tuple(image_shape)))
            self.places += [(scans, images, index) for index in range(count)]
        if truths:
            raise FileNotFoundError(f"{min(truths.values())}: its scans are missing; unpack observation_{part}.zip too")

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> Example:
        scans, images, place = self.places[index]
        upright = np.rot90(_read(images, place)).copy()  # the files' axes are x and then y
        return {"y": torch.from_numpy(_read(scans, place)) * _MM_PER_METRE, "x": torch.from_numpy(upright)}


class LoDoPaB(Benchmark):
    _scored_together, _tuned_on = 2, 4  # a scan has a hundred times the rays of one of the ellipses

    def __init__(self, folder: PathLike | None, **options: Any) -> None:
        if folder is None:
            raise ValueError(
                f"lodopab needs the folder of your download from doi:10.5281/zenodo.3384092, with {_FILES}"
            )
        parts = [_Part(existing(folder), part) for part in _PARTS]
        shapes = set().union(*(part.shapes for part in parts))
        if not any(parts):
            raise FileNotFoundError(f"{folder}: it holds no files of LoDoPaB, which are named {_FILES}")
        (views, bins), (pixels, columns) = min(shapes)
        if len(shapes) > 1 or pixels != columns:
            raise ValueError(
                f"{folder}: its files must hold square images and scans of one shape, got {sorted(shapes)}"
            )
        A = projector(dival_beam(views, bins, _FIELD), Grid((pixels, pixels), _FIELD / pixels))
        absent = [f"{folder} holds no observation_{part}_000.hdf5; unpack that part there too" for part in _PARTS]
        super().__init__([part or reason for part, reason in zip(parts, absent)], A, **options)

    def _rivals(self) -> dict[str, Rival]:
        return {"FBP": rivals.filtered_back_projection(), "Total variation": rivals.total_variation(1.0, 300)}
