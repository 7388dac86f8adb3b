"""Finding the volumes beneath a folder, and which of them show the same patient."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from diffrecon.io import NIFTI, PICTURES, TIFF, is_dicom, natural_order, read_with_patients
from diffrecon.scans import Image

_ENDINGS = (*NIFTI, *PICTURES, *TIFF, ".npy", ".zip", ".hv", ".dcm")
_SUBJECT = re.compile(r"(?:^|[/_])sub-([a-z0-9]+)(?=[/_.]|$)")  # as BIDS names one


class Volume(NamedTuple):
    parts: list[Image]
    path: Path
    identifier: str = ""


def volumes_beneath(path: Path) -> list[Volume]:
    """The flat pictures of one folder may be neighbouring slices, so they count as one."""
    entries = natural_order(path.iterdir()) if path.is_dir() else None
    if entries is None or any(is_dicom(entry) and entry.name.upper() != "DICOMDIR" for entry in entries):
        return [Volume([image], path, identifier) for image, identifier in read_with_patients(path)]
    wanted = [entry for entry in entries if entry.is_dir() or entry.name.lower().endswith(_ENDINGS)]
    found = [volume for entry in wanted for volume in volumes_beneath(entry)]
    are_flat = [len(volume.parts) == 1 and volume.parts[0].data.ndim == 2 for volume in found]
    pictures = [volume.parts[0] for volume, is_flat in zip(found, are_flat) if is_flat]
    return [volume for volume, is_flat in zip(found, are_flat) if not is_flat] + [Volume(pictures, path)] * bool(
        pictures
    )


def patients_of(volumes: Sequence[Volume], root: Path) -> list[int]:
    """A number for each volume, which is the same wherever their files say that the patient is."""
    places = [volume.path.relative_to(root) for volume in volumes]
    subjects = [found[1] if (found := _SUBJECT.search(place.as_posix().lower())) else "" for place in places]
    for names in ([volume.identifier for volume in volumes], subjects):
        if all(names) and len(set(names)) > 1:  # an anonymiser may give all patients one name
            return joined([name] for name in names)
    marks = zip(_by_layout(places), (volume.identifier for volume in volumes))
    several = len({volume.identifier for volume in volumes} - {""}) > 1
    return joined([place, *[identifier] * (several and bool(identifier))] for place, identifier in marks)


def _by_layout(places: list[Path]) -> list[Hashable]:
    """Folders and names form a table, as ``patient/scan`` or ``scan/patient``. Its longer side counts the patients."""
    if not places or not (depth := min(len(place.parts) for place in places)):
        return list(range(len(places)))
    rows = [[*place.parts[:-1], _without_ending(place.name)] for place in places]
    while depth > 1 and len({row[0] for row in rows}) == 1:  # a folder that holds everything
        rows, depth = [row[1:] for row in rows], depth - 1
    branches = Counter(row[0] for row in rows)
    entries = Counter(first for first, *_ in {tuple(row[:2]) for row in rows})
    if len(branches) >= max(entries.values()):
        return [(row[0],) for row in rows]
    return [(row[min(len(row), 2) - 1],) for row in rows]


def _without_ending(name: str) -> str:
    ending = next((ending for ending in (*_ENDINGS, ".npz") if name.lower().endswith(ending)), "")
    return name[: len(name) - len(ending)]


def joined(marks: Iterable[Iterable[Hashable]]) -> list[int]:
    """A group's number for each item. Items that share a mark, also by way of others, are in one group."""
    leaders: list[int] = []
    owners: dict[Hashable, int] = {}

    def leader(item: int) -> int:
        while leaders[item] != item:
            item = leaders[item]
        return item

    for item, own in enumerate(marks):
        leaders.append(item)
        for mark in own:
            first, second = sorted((leader(item), leader(owners.setdefault(mark, item))))
            leaders[second] = first
    return [leader(item) for item in range(len(leaders))]
