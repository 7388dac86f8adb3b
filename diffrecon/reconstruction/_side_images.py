"""Attenuation maps, field maps and guides: images that come beside a scan, and are brought onto its grid."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, has_spacing_of, mean_energy, plane_of, traits_of, volume_of
from diffrecon.io import Header, is_interfile, load_image, remember_input
from diffrecon.operators import tissue_of
from diffrecon.preprocessing import hounsfield_to_attenuation
from diffrecon.reconstruction._account import note
from diffrecon.reconstruction._options import GivenImage
from diffrecon.scans import (
    Exam,
    Image,
    Scan,
    has_place,
    image_grid,
    in_hounsfield,
    place_of_middle,
    placement_of,
    sample_onto,
)

# Water has 0.096 per cm at 511 keV and 0.38 at 30 keV. Bone has 0.06 per mm at 60 keV, and soft tissue a third of that.
_PER_CM, _DENSEST = 0.07, 0.5
_PER_CM_IN_INTERFILE = 0.03  # where STIR's unit is the usual one
_ENERGIES = {"pet": 511.0, "spect": 140.0}  # keV, the latter of technetium
_MIDDLE = 0.8  # of a guide's width; an origin outside that is a corner of its file, and not a scanner's centre
_NARROWEST = 0.2  # of the image's width; a head's CT has a quarter of a PET scanner's field, and a map in cm a tenth
_COVERED = 0.01  # of the image's grid; an image that covers less is of another place


def energy_of(scan: Scan) -> float:
    """In keV. A camera with several peaks takes its map at their mean."""
    peaks = getattr(scan.geometry, "peaks", None)
    return mean_energy(peaks) if peaks else scan.energy or _ENERGIES[scan.modality]


def with_attenuation(scan: Scan, given: GivenImage, energy: float | None, asked: Grid) -> Scan:
    """A scan without a place takes that of the map, whose centre is then the scanner's."""
    if scan.modality not in _ENERGIES:
        raise ValueError(f"`attenuation` is for PET and SPECT, got a {scan.modality.upper()} scan")
    if scan.attenuated:
        raise ValueError("the scan's normalisation holds its attenuation already, so leave out `attenuation`")
    image, name = _loaded(given, "the attenuation map", scan)
    if has_place(image) and not is_located(scan):
        scan = _in_frame_of(image, scan)
    if image.unit == "1/pixel":
        raise ValueError(f"{name} is per pixel, and not per mm; reconstruct it again with its `spacing`")
    _check_width(image, name, scan)
    from_stir = _is_interfile(given)
    for text in image.notes if from_stir else ():
        note(scan, f"{name}: {text}")
    if in_hounsfield(image):
        energy = energy or energy_of(scan)
        note(scan, f"converted the CT to attenuation at {energy:g} keV")
        image = replace(image, data=hounsfield_to_attenuation(image.data, energy), unit="1/mm")
    elif energy is not None:
        raise ValueError(f"`energy` converts a CT in Hounsfield units, and {name} holds none; leave it out")
    elif _is_per_cm(image, from_stir and "diffrecon format" not in Header(Path(str(given)))):
        note(scan, "took the attenuation map as per cm, and converted it to per mm")
        image = replace(image, data=image.data / 10)
    if scan.place is not None and has_place(image):
        if not is_located(scan) and not from_stir:  # whose maps lie in the scanner's own frame
            scan = replace(scan, place=_moved_to(scan.place, place_of_middle(image)))
            note(scan, f"{name}: took its centre for the scanner's, since the scan states only how the patient lies")
        return replace(scan, attenuation=_by_place(image, name, scan))
    image = _centred(image, name, scan, asked)
    return replace(scan, attenuation=image.data, place=place_of_middle(image) if has_place(image) else scan.place)


def _in_frame_of(image: Image, scan: Scan) -> Scan:
    """For a scan that takes its place from this image. The patient and the study come with that."""
    if image.exam is None:
        return scan
    exam = scan.exam or Exam()
    subject = {key: value for key, value in image.exam.subject.items() if not key.startswith("Series")} | dict(
        exam.subject
    )
    return replace(scan, exam=replace(exam, frame_of_reference=image.exam.frame_of_reference, subject=subject))


def _is_interfile(given: GivenImage) -> bool:
    return isinstance(given, (str, Path)) and is_interfile(Path(given))


def is_located(scan: Scan) -> bool:
    """Interfile says how the patient lies and not where, which leaves an emission scan's place at the origin."""
    return scan.place is not None and (scan.modality not in _ENERGIES or bool(scan.place[:3, 3].any()))


def _moved_to(place: Tensor, other: Tensor) -> Tensor:
    return torch.cat([place[:, :3], other[:, 3:].to(place)], 1)


def _is_per_cm(image: Image, from_stir: bool) -> bool:
    """By its unit, or for want of one by its tissue, which has a tenth or so per cm at any energy in use."""
    if (unit := (image.unit or "").lower()).count("cm") != unit.count("mm"):
        return "cm" in unit
    return (_PER_CM_IN_INTERFILE if from_stir else _PER_CM) < tissue_of(image.data) < _DENSEST


def with_field_map(scan: Scan, given: GivenImage) -> Scan:
    if not traits_of(scan.geometry).fourier:
        raise ValueError(f"`field_map` is for MRI, got a {scan.modality.upper()} scan")
    if scan.geometry.times is None:
        raise ValueError("`field_map` needs the samples' times, and the file gives none; store its sample_time_us")
    image, name = _loaded(given, "the field map", scan)
    if scan.place is not None and has_place(image):
        return replace(scan, field_map=_by_place(image, name, scan))
    if image.data.squeeze().shape[-scan.grid.ndim :] != scan.grid.shape:
        raise ValueError(f"{name}: a field map must have the image's shape {scan.grid.shape}, got {image.grid.shape}")
    if image.sized and scan.sized and not has_spacing_of(image.grid, scan.grid):
        raise ValueError(f"{name}: a field map must lie on the image's {scan.grid}, got {image.grid}; resample it")
    if has_place(image):
        raise ValueError(
            f"{name} lies along the patient's axes, and the scan does not say how k-space lies; pass the map as an "
            "array or .npy, lying like the image"
        )
    note(scan, "took the field map in Hz, pixel for pixel")
    return replace(scan, field_map=image.data.squeeze())


def guides_for(scan: Scan, given: Any, asked: Grid) -> list[Tensor]:
    return [
        _guide(scan, one, asked) for one in (given if isinstance(given, (list, tuple)) else [given]) if one is not None
    ]


def _guide(scan: Scan, given: GivenImage, asked: Grid) -> Tensor:
    guide, name = _loaded(given, "the guide", scan)
    if guide.data.is_complex():
        note(scan, f"{name}: took its magnitude")
        guide = replace(guide, data=guide.data.abs())
    if not has_place(guide) or not scan.sized or (scan.place is None and _is_interfile(given)):
        return _centred(guide, name, scan, asked).data
    if is_located(scan) or _is_interfile(given) or _surrounds_origin(guide):
        return _by_place(guide, name, scan)
    raise ValueError(
        f"{name} lies off the origin, and the scan has no place in the patient to align it by; give an `attenuation` "
        "map in the guide's frame, or the guide as an array or .npy on the image's grid"
    )


def _loaded(given: Any, role: str, scan: Scan) -> tuple[Image, str]:
    """The image, and its name in messages."""
    if isinstance(given, (str, Path)):
        image, name = load_image(given), Path(given).name
        remember_input(Path(given))
        _check_placeholder(image, name, scan, _has_identity(image))
        return image, name
    if isinstance(given, Image):
        _check_placeholder(given, role, scan, given.affine is None or _has_identity(given))
        return given, role
    if (data := as_tensor(role, given)).ndim < 2:
        raise ValueError(f"{role} must be an image, got shape {tuple(data.shape)}")
    return Image(data, Grid(data.shape[-3:]), sized=False), role


def _has_identity(image: Image) -> bool:
    """Whether its file's affine was the identity, before the reader turned its first two axes round."""
    rows, columns = image.grid.shape[-2:]
    turned = [[-1, 0, 0, columns - 1], [0, -1, 0, rows - 1], [0, 0, 1, 0]]
    return placement_of(image)[:3].tolist() == turned


def _check_placeholder(image: Image, name: str, scan: Scan, is_default: bool) -> None:
    """Voxels of a program's default size, in exactly the shape of a grid with other voxels, may mean either."""
    grid = image_grid(scan)
    is_alike = image.grid.shape[-grid.ndim :] == grid.shape and set(image.grid.spacing) == {1} != set(grid.spacing)
    if is_default and is_alike and image.sized and scan.sized:
        _checks.implausible(
            f"{name} has the image's shape but voxels of 1 mm and not {grid.spacing}, which looks like a placeholder; "
            "give its true size and place, or pass an array or .npy that lies like the image"
        )


def _check_width(image: Image, name: str, scan: Scan) -> None:
    own, wanted = (max(grid.extent[-2:]) for grid in (image.grid, scan.grid))
    if image.sized and scan.sized and own < _NARROWEST * wanted:
        _checks.implausible(f"{name} is {own:.3g} mm wide and the image {wanted:.3g} mm; give its voxels' size in mm")


def _surrounds_origin(guide: Image) -> bool:
    """A scan without a place has its centre at the origin, which then must lie well within the guide."""
    origin = torch.linalg.inv(placement_of(guide))[: guide.grid.ndim, 3].flip(0)
    sizes = origin.new_tensor(guide.grid.shape)
    return bool(((origin - (sizes - 1) / 2).abs() <= _MIDDLE * sizes / 2).all())


def _by_place(image: Image, name: str, scan: Scan) -> Tensor:
    if len({exam.frame_of_reference for exam in (image.exam, scan.exam) if exam and exam.frame_of_reference}) > 1:
        raise ValueError(
            f"{name} has another frame of reference than the scan, so its place says nothing of the scan's; register "
            "it first, or if they do lie alike, pass it as NIfTI"
        )
    target = scan.image(torch.zeros(()).expand((grid := image_grid(scan)).shape))
    image, volume = _as_volume(image), _as_volume(replace(target, affine=placement_of(target)))
    if image.grid.shape[0] == volume.grid.shape[0] == 1:  # two single slices are taken for the same one
        volume.affine = _level_with(placement_of(volume), placement_of(image))
    ones = torch.ones(image.grid.shape)
    covered = float(sample_onto(ones, image.grid, placement_of(image), volume.grid, placement_of(volume)).mean())
    if covered < _COVERED:
        raise ValueError(f"{name} lies outside the image, by its place in the patient; register it first")
    origin = ", with the scanner's centre at the origin" if scan.place is None else ""
    note(scan, f"{name}: resampled by its place in the patient{origin}, and covers {covered:.0%} of the image")
    return image.resample(volume).data.reshape(*image.data.shape[:-3], *grid.shape)


def _centred(image: Image, name: str, scan: Scan, asked: Grid) -> Image:
    """With its centre at the scanner's. If either has no pixel size, the two must match pixel for pixel."""
    grid, sized = image_grid(scan), image.sized and scan.sized
    if image.grid.ndim > grid.ndim and image.grid.shape[0] == 1:
        image = replace(image, data=image.data[..., 0, :, :], grid=plane_of(image.grid))
    if not sized and image.data.shape[-asked.ndim :] == asked.shape:
        image = Image(image.data, asked)
        return image if asked == scan.grid else image.resample(scan.grid)
    if not sized or image.grid.ndim != grid.ndim:
        sizes = ", or as many axes and a voxel size" if scan.sized else ", since the scan has no pixel size"
        raise ValueError(
            f"{name} must have the image's shape {(*grid.shape[:-2], *asked.shape[-2:])}{sizes}, got {image.grid.shape}"
        )
    if image.grid != grid:
        covered = math.prod(min(own / length, 1) for own, length in zip(image.grid.extent, grid.extent))
        note(scan, f"{name}: resampled with its centre at the scanner's, and covers {covered:.0%} of the image")
    return image.resample(grid)


def _as_volume(image: Image) -> Image:
    if image.grid.ndim == 3:
        return image
    grid = volume_of(image.grid, 1, image.grid.spacing[-1])
    return replace(image, data=image.data[..., None, :, :], grid=grid)


def _level_with(placement: Tensor, other: Tensor) -> Tensor:
    """The placement, moved along the other's slice axis into its plane."""
    moved = placement.clone()
    moved[:, 3] -= other[:, 2] * torch.linalg.solve(other, placement[:, 3])[2]
    return moved
