"""``--guide``: side images, brought onto the image's grid."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon.cli._shell import say
from diffrecon.geometry._grid import plane_of, volume_of
from diffrecon.scans._scan import placement_of

_MIDDLE = 0.8  # of a guide's width; an origin outside that is a corner of its file, and not a scanner's centre
_COVERED = 0.01  # of the image's grid; a guide that covers less is of another place


def load_guides(scan: dr.Scan, flags: dict[str, Any]) -> tuple[Tensor | None, list[Tensor]]:
    """The image's place in the patient if that came to be known, and the guides on its grid."""
    if not flags["guides"]:
        return None, []
    target = _place_of(scan, flags["attenuation"])
    return target.affine, [_load_guide(path, target) for path in flags["guides"]]


def _place_of(scan: dr.Scan, attenuation: Path | None) -> dr.Image:
    """An empty image on the scan's grid. The attenuation map is centred on the scanner, so its place is the scan's."""
    batch = scan.data.shape[: -len(scan.geometry.shape)]
    empty = scan.image(torch.zeros(()).expand(*batch, *scan.grid.shape))
    if attenuation is not None and (mu := dr.load_image(attenuation)).grid.ndim == empty.grid.ndim:
        empty.affine = mu.resample(empty.grid).affine
    return empty


def _load_guide(path: Path, target: dr.Image) -> Tensor:
    guide = dr.load_image(path)
    if guide.data.is_complex():
        guide.data = guide.data.abs()
        say(f"{path.name}: took the guide's magnitude")
    if guide.affine is None or not _shares_frame(guide, target, path):
        return _centred(guide, target.grid, path)
    guide, volume = _as_volume(guide), _as_volume(replace(target, affine=placement_of(target)))
    if guide.grid.shape[0] == volume.grid.shape[0] == 1:  # two single slices are taken for the same one
        volume.affine = _level_with(placement_of(volume), placement_of(guide))
    covered = float(replace(guide, data=torch.ones(guide.grid.shape)).resample(volume).data.mean())
    if covered < _COVERED:
        raise ValueError(f"{path}: the guide lies outside the image, by its place in the patient; register it first")
    anchor = "the origin" if target.affine is None else "the attenuation map's"
    say(f"{path.name}: placed with the scanner's centre at {anchor}, and covers {covered:.0%} of the image")
    return guide.resample(volume).data.reshape(*guide.data.shape[:-3], *target.grid.shape)


def _shares_frame(guide: dr.Image, target: dr.Image, path: Path) -> bool:
    """A scan without a place has its centre at the origin, which then must lie well within the guide."""
    if target.affine is not None:
        return True
    origin = torch.linalg.inv(placement_of(guide))[: guide.grid.ndim, 3].flip(0)
    sizes = origin.new_tensor(guide.grid.shape)
    if ((origin - (sizes - 1) / 2).abs() <= _MIDDLE * sizes / 2).all():
        return True
    say(
        f"Warning: {path.name}: the scan has no place in the patient and the guide lies off the origin, so it was "
        "centred on the scanner. An --attenuation map in the guide's frame would give the place"
    )
    return False


def _centred(guide: dr.Image, grid: dr.Grid, path: Path) -> Tensor:
    if guide.grid.ndim > grid.ndim and guide.grid.shape[0] == 1:
        guide = dr.Image(guide.data[..., 0, :, :], grid=plane_of(guide.grid))
    sized = set(guide.grid.spacing) != {1.0} or guide.affine is not None
    if guide.data.shape[-grid.ndim :] == grid.shape and (not sized or guide.grid == grid):
        return guide.data
    if not sized or guide.grid.ndim != grid.ndim:
        raise ValueError(
            f"{path}: a guide must have the image's shape {grid.shape}, or as many axes and a voxel size, got "
            f"{guide.grid.shape}"
        )
    say(f"{path.name}: resampled with its centre at the scanner's")
    return guide.resample(grid).data


def _as_volume(image: dr.Image) -> dr.Image:
    if image.grid.ndim == 3:
        return image
    grid = volume_of(image.grid, 1, image.grid.spacing[-1])
    return replace(image, data=image.data[..., None, :, :], grid=grid)


def _level_with(placement: Tensor, other: Tensor) -> Tensor:
    """The placement, moved along the other's slice axis into its plane."""
    moved = placement.clone()
    moved[:, 3] -= other[:, 2] * torch.linalg.solve(other, placement[:, 3])[2]
    return moved
