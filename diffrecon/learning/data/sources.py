"""Where training examples come from. Each source has a length, items, and a ``volumes`` label for each item."""

import hashlib
import math
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import ConcatDataset, Subset

from diffrecon import _checks, phantoms
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io import PathLike, existing
from diffrecon.learning.data.pairs import StoredPairs
from diffrecon.learning.data.patients import Rule, Volume, identities, patients_of, volumes_beneath
from diffrecon.learning.data.random import mix
from diffrecon.preprocessing import CT_ENERGY, hounsfield_to_attenuation
from diffrecon.scans import Image, in_hounsfield

_EMPTY = 1e-3  # of the sum of a volume's fullest slice
_SQUARE, _THICK = 1.5, 32  # other planes of a volume serve too if their pixels are this square and this many


class RandomPhantoms:
    """Random phantoms on a 2D or 3D grid. In training, every epoch draws new ones.

    Args:
        grid: The images' grid.
        count: How many make up the data set.
        shapes: ``"ellipses"``, or ``"mixed"`` with rectangles and triangles too. Volumes hold ellipsoids.
        seed: The same seed gives the same set of phantoms.

    Example:
        >>> dr.learning.RandomPhantoms(dr.Grid((32, 32)))[7].shape
        torch.Size([32, 32])
    """

    def __init__(self, grid: Grid, count: int = 512, shapes: str = "ellipses", seed: int = 0) -> None:
        self.grid, self.count = grid, _checks.integer("count", count)
        self.shapes = _checks.choice("shapes", shapes, ("ellipses", "mixed"))
        self.seed = _checks.integer("seed", seed, 0)

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Tensor:
        return self._draw(range(self.count)[index], 0)

    def _draw(self, index: int, epoch: int) -> Tensor:
        seed = mix(self.seed, index, epoch)
        if self.grid.ndim == 3:
            return phantoms.random_ellipsoids(12 + seed % 30, seed).rasterize(self.grid, 2)
        draw = phantoms.random_ellipses if self.shapes == "ellipses" else phantoms.random_shapes
        return draw(6 + seed % 20, seed).rasterize(self.grid)


def _values(image: Image) -> Tensor:
    """Not negative, and for CT in attenuation per mm."""
    data = (image.data.abs() if image.data.is_complex() else image.data).float().nan_to_num(0, 0, 0)
    if in_hounsfield(image):
        data = hounsfield_to_attenuation(data, CT_ENERGY)
    return data.clamp_min(0)


def _fit(image: Image, grid: Grid) -> Tensor:
    """The slices, shrunk or enlarged to fit the grid with their proportions kept."""
    data = _values(image)
    zoom = min(room / size for room, size in zip(grid.extent[-2:], image.grid.extent[-2:]))
    size = [max(round(zoom * length / step), 1) for length, step in zip(image.grid.extent[-2:], grid.spacing[-2:])]
    data = functional.interpolate(data.reshape(-1, 1, *data.shape[-2:]), size, mode="bilinear", antialias=True)
    down, across = (room - n for room, n in zip(grid.shape[-2:], size))
    return functional.pad(data[:, 0], (across // 2, across - across // 2, down // 2, down - down // 2))


def _not_empty(images: Tensor) -> list[Tensor]:
    totals = images.flatten(1).sum(1)
    return list(images[totals > _EMPTY * totals.max()]) if len(images) else []


def _slabs(parts: list[Image], grid: Grid) -> list[Tensor]:
    slices, depth = torch.cat([_fit(part, grid) for part in parts]), math.prod(grid.shape[:-2])
    return _not_empty(slices[: len(slices) // depth * depth].view(-1, *grid.shape))


class _InMemory:
    """``volumes`` gives each image its patient's number, and ``files`` says where it came from."""

    def __init__(
        self, path: Path, found: list[Volume], cut: Callable[[Volume], list[Tensor]], depth: int, rule: Rule = None
    ) -> None:
        self._identities = set(identities(found, path)) - {""}
        self.images: list[Tensor] = []
        self.volumes: list[int] = []
        self.files: list[str] = []
        for volume, patient in zip(found, patients_of(found, path, rule)):
            self.images += (images := cut(volume))
            self.volumes += [patient] * len(images)
            self.files += [volume.path.relative_to(path.parent).as_posix()] * len(images)
        if not self.images:
            raise ValueError(
                f"{path}: found no pictures, NIfTI or DICOM images{f' of at least {depth} slices' * (depth > 1)} with "
                "anything in them"
            )

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> Tensor:
        return self.images[index]


class ImageFolder(_InMemory):
    """The pictures, NIfTI files and DICOM series beneath a folder, as slices or slabs that fit a grid.

    Hounsfield units become attenuation per mm, negative values become zero, and empty slices are left out. All is held
    in memory.

    A patient's volumes stay in one split. They are told by DICOM's patient ID, by BIDS's ``sub-`` label, or else by the
    first numbered word in their paths that differs, and that names no slice, session or kind of image.

    Args:
        path: A folder, or one file or zip.
        grid: The images' grid. A 3D one takes slabs of consecutive slices.
        patients: Your own rule: a pattern whose group finds the patient in a file's path, such as ``r"(P\\d+)"``, or a
            function of that path.

    Example:
        >>> dr.save("volume.nii.gz", torch.rand(10, 40, 40))
        >>> len(dr.learning.ImageFolder("volume.nii.gz", dr.Grid((32, 32))))
        10
    """

    def __init__(self, path: PathLike, grid: Grid, patients: Rule = None) -> None:
        self.grid, path = grid, existing(path)
        found, depth = volumes_beneath(path, patients), math.prod(grid.shape[:-2])
        super().__init__(path, found, lambda volume: _slabs(volume.parts, grid), depth, patients)


def _views_of(image: Image, crosswise: bool, ndim: int) -> list[Tensor]:
    """The volume, or its slices. With ``crosswise`` also those across the other axes, if they look like its own."""
    data, spacing = _values(image), image.grid.spacing
    if ndim == 3:
        return _not_empty(data.reshape(-1, *data.shape[-3:])) if data.ndim > 2 else []
    data = data.reshape(-1, *data.shape[-2:])
    cubic = len(spacing) == 3 and max(spacing) <= _SQUARE * min(spacing) and len(data) >= _THICK
    axes = range(3 if crosswise and cubic else 1)
    return [each for axis in axes for each in _not_empty(data.movedim(axis, 0).contiguous())]


class NativeImages(_InMemory):
    """The slices or the volumes beneath a folder, each at its own size.

    If some slices of a lone patient are to be ``held_out``, the other planes are left out, as they would cross those.
    """

    def __init__(self, path: PathLike, held_out: bool = False, ndim: int = 2) -> None:
        found = volumes_beneath(path := existing(path))
        crosswise = not held_out or len(set(patients_of(found, path))) > 1

        def cut(volume: Volume) -> list[Tensor]:
            return [each for part in volume.parts for each in _views_of(part, crosswise, ndim)]

        super().__init__(path, found, cut, depth=1 if ndim == 2 else 2)


FROM_FILES = (_InMemory, StoredPairs)


def is_in_memory(source: Any) -> bool:
    if isinstance(source, (Subset, ConcatDataset)):
        return all(map(is_in_memory, [source.dataset] if isinstance(source, Subset) else source.datasets))
    return isinstance(source, (list, tuple, Tensor, np.ndarray, *FROM_FILES))


def fingerprints(source: Any) -> list[Hashable]:
    """For each item, what is the same only for an exact copy. It is None for a flat image, which anyone may have, and
    for all items of a source that is not in memory, since reading those can take hours."""

    def of(item: Any) -> Hashable:
        if isinstance(item, Mapping):
            item = next((item[key] for key in ("x", "image", "y") if item.get(key) is not None), None)
        if not isinstance(item, (Tensor, np.ndarray)):
            return None
        values = as_tensor("each image", item).detach().cpu().resolve_conj()
        values = values.to(torch.complex64 if values.is_complex() else torch.float32).contiguous()
        is_flat = bool((values == values.flatten()[:1]).all())
        return None if is_flat else hashlib.sha1(values.flatten().view(torch.uint8).numpy().data).digest()

    return [of(source[k]) if is_in_memory(source) else None for k in range(len(source))]


def _names_patients(source: Any) -> bool:
    return isinstance(source, (list, tuple)) and all(isinstance(item, Mapping) and "patient" in item for item in source)


def marks_of(source: Any) -> set[Hashable]:
    """What another source must not share: its images, and the patients that it knows by name."""
    names = volumes_of(source) if _names_patients(source) else getattr(source, "_identities", ())
    return {*fingerprints(source), *names} - {None}


def volumes_of(source: Any) -> list[Any]:
    """For each item, the label of the patient that it shows."""
    count = len(source)
    if isinstance(source, Subset):
        whole = volumes_of(source.dataset)
        return [whole[k] for k in source.indices]
    if isinstance(source, ConcatDataset):
        return [(k, label) for k, part in enumerate(source.datasets) for label in volumes_of(part)]
    if _names_patients(source):
        return [str(item["patient"]) for item in source]
    volumes: Any = range(count) if isinstance(source, RandomPhantoms) else getattr(source, "volumes", [0] * count)
    if len(volumes) != count:
        raise ValueError(f"source.volumes must hold a label for each of its {count} items, got {len(volumes)}")
    return volumes.tolist() if hasattr(volumes, "tolist") else list(volumes)
