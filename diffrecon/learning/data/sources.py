"""Where training examples come from. Each source has a length, items, and a ``volumes`` label for each item."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon import _checks, phantoms
from diffrecon.geometry import Grid
from diffrecon.io import NIFTI, PICTURES, TIFF, PathLike, existing, is_dicom, natural_order, read_images
from diffrecon.learning.data.random import mix
from diffrecon.learning.data.splits import FEWEST_VOLUMES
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


def _volumes(path: Path) -> list[list[Image]]:
    """Each volume beneath a path. The flat pictures of one folder may be neighbouring slices, so they count as one."""
    if not path.is_dir():
        return [[image] for image in read_images(path)]
    entries = natural_order(path.iterdir())
    if any(is_dicom(entry) and entry.name.upper() != "DICOMDIR" for entry in entries):
        return [[image] for image in read_images(path)]
    endings = (*NIFTI, *PICTURES, *TIFF, ".npy", ".zip", ".hv", ".dcm")
    found = [v for entry in entries if entry.is_dir() or entry.name.lower().endswith(endings) for v in _volumes(entry)]
    flat = [volume[0] for volume in found if len(volume) == 1 and volume[0].data.ndim == 2]
    return [volume for volume in found if len(volume) > 1 or volume[0].data.ndim > 2] + [flat] * bool(flat)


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
    def __init__(self, path: PathLike, volumes: Iterable[list[Tensor]], depth: int = 1) -> None:
        self.images: list[Tensor] = []
        self.volumes: list[int] = []
        for number, images in enumerate(volumes):
            self.images += images
            self.volumes += [number] * len(images)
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

    Args:
        path: A folder, or one file or zip.
        grid: The images' grid. A 3D one takes slabs of consecutive slices.

    Example:
        >>> dr.save("volume.nii.gz", torch.rand(10, 40, 40))
        >>> len(dr.learning.ImageFolder("volume.nii.gz", dr.Grid((32, 32))))
        10
    """

    def __init__(self, path: PathLike, grid: Grid) -> None:
        self.grid = grid
        volumes = (_slabs(parts, grid) for parts in _volumes(existing(path)))
        super().__init__(path, volumes, depth=math.prod(grid.shape[:-2]))


def _slices(image: Image, crosswise: bool) -> list[Tensor]:
    """Those that are not empty, and with ``crosswise`` also across the other axes if they look like the image's own."""
    data, spacing = _values(image), image.grid.spacing
    data = data.reshape(-1, *data.shape[-2:])
    cubic = len(spacing) == 3 and max(spacing) <= _SQUARE * min(spacing) and len(data) >= _THICK
    axes = range(3 if crosswise and cubic else 1)
    return [each for axis in axes for each in _not_empty(data.movedim(axis, 0).contiguous())]


class NativeSlices(_InMemory):
    """The slices beneath a folder, each at its own size.

    If some are to be ``held_out`` of only a few volumes, the other planes are left out, as they would cross those.
    """

    def __init__(self, path: PathLike, held_out: bool = False) -> None:
        volumes = _volumes(existing(path))
        crosswise = not held_out or len(volumes) >= FEWEST_VOLUMES
        super().__init__(path, ([each for part in parts for each in _slices(part, crosswise)] for parts in volumes))


def volumes_of(source: Any) -> Sequence[int]:
    """For each item, the label of the volume that it comes from."""
    count = len(source)
    volumes = range(count) if isinstance(source, RandomPhantoms) else getattr(source, "volumes", [0] * count)
    if len(volumes) != count:
        raise ValueError(f"source.volumes must hold a label for each of its {count} items, got {len(volumes)}")
    return volumes
