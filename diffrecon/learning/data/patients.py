"""Finding the volumes beneath a folder, and which of them show the same patient."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from diffrecon.io import ITK, MRC, NIFTI, PICTURES, TIFF, is_dicom, natural_order, read_with_patients
from diffrecon.scans import Image

_ENDINGS = (*NIFTI, *ITK, *MRC, *PICTURES, *TIFF, ".npy", ".zip", ".hv", ".dcm")
_SUBJECT = re.compile(r"(?:^|[/_])sub-([a-z0-9]+)(?=[/_.]|$)")  # as BIDS names one
#: These count something within a patient, and take their number with them.
_COUNTER = re.compile(r"(?<![a-z])(slice|slab|frame|gate|echo|phase|ses|session|visit|run|fold|z)[-_ ]?\d+")
#: These tell a kind of image or a part of a data set, and never a patient.
_KINDS = re.compile(
    r"ct|cbct|pet|pt|spect|nm|mri?|t[12](w|c|ce|n|f|gd)?|pd|flair|dwi|adc|[234]d|anat|seg|masks?|(images?|labels?)(t[rs])?"
    r"|derivatives|raw|dicom|nifti|train|training|val|validation|test|testing|copy|of"
)
_MAY_COUNT_SCANS = re.compile(r"(scan|series|study|exam|ima?ge?|file|vol|volume|s)?\d+")
#: What tells patients apart: a pattern whose first group is found in a file's path, or a function of that path.
Rule = str | Callable[[Path], Hashable] | None


class Volume(NamedTuple):
    parts: list[Image]
    path: Path
    identifier: str = ""


def volumes_beneath(path: Path, rule: Rule = None) -> list[Volume]:
    """The flat pictures of one folder may be neighbouring slices, so they count as one, or as one for each patient."""
    entries = natural_order(path.iterdir()) if path.is_dir() else None
    if entries is None or any(is_dicom(entry) and entry.name.upper() != "DICOMDIR" for entry in entries):
        return [Volume([image], path, identifier) for image, identifier in read_with_patients(path)]
    wanted = [entry for entry in entries if entry.is_dir() or entry.name.lower().endswith(_ENDINGS)]
    found = [volume for entry in wanted for volume in volumes_beneath(entry, rule)]
    are_flat = [len(volume.parts) == 1 and volume.parts[0].data.ndim == 2 for volume in found]
    flat = [volume for volume, is_flat in zip(found, are_flat) if is_flat]
    return [volume for volume, is_flat in zip(found, are_flat) if not is_flat] + _stacks(flat, path, rule)


def _stacks(pictures: list[Volume], folder: Path, rule: Rule) -> list[Volume]:
    """A name with one number counts slices. One with two counts patients, and then their slices."""
    numbers = [re.findall(r"\d+", _stem(picture.path.name)) for picture in pictures]
    varied = sum(len(set(column)) > 1 for column in zip(*numbers))
    if rule is None and varied < 2:
        return [Volume([picture.parts[0] for picture in pictures], folder)] * bool(pictures)
    stacks: dict[int, Volume] = {}
    for picture, patient in zip(pictures, patients_of(pictures, folder, rule)):
        stacks.setdefault(patient, picture._replace(parts=[])).parts.extend(picture.parts)
    return list(stacks.values())


def identities(volumes: Sequence[Volume], root: Path) -> list[str]:
    """For each, what names its patient beyond this folder too; or nothing."""
    several = len({volume.identifier for volume in volumes} - {""}) > 1  # an anonymiser may give all patients one name
    subjects = (_SUBJECT.search(volume.path.relative_to(root).as_posix().lower()) for volume in volumes)
    return [
        f"id {v.identifier}" if several and v.identifier else f"sub {found[1]}" if found else ""
        for v, found in zip(volumes, subjects)
    ]


def patients_of(volumes: Sequence[Volume], root: Path, rule: Rule = None) -> list[int]:
    """A number for each volume, which is the same wherever their files say that the patient is."""
    if rule is not None:
        return joined([_by_rule(volume.path, rule)] for volume in volumes)
    named = identities(volumes, root)
    guessed = iter(_by_names([volume.path.relative_to(root) for volume, name in zip(volumes, named) if not name]))
    return joined([name or next(guessed)] for name in named)


def _by_rule(path: Path, rule: Any) -> Hashable:
    if callable(rule):
        return rule(path)
    if (found := re.search(rule, path.as_posix())) is None:
        raise ValueError(f"patients={rule!r} must be found in each file's path, and is not in {path}")
    return found[min(len(found.groups()), 1)]


def _by_names(places: list[Path]) -> list[Hashable]:
    """The first word of a path that differs from file to file: one with a number in it, if there is any."""
    words = [_words(_stem(place.as_posix())) for place in places]
    numbered = [{word for word in own if _has_number(word)} for own in words if any(map(_has_number, own))]
    everywhere = set.intersection(*map(set, words or [[]])) | (
        set.intersection(*numbered) if len(numbered) > 1 else set()
    )
    names: list[Hashable] = []
    homes: dict[Hashable, str] = {}
    for k, (place, own) in enumerate(zip(places, words)):
        telling = [word for word in own if word not in everywhere]
        name = next(filter(_has_number, telling), telling[0] if telling else "")
        folder = [
            word for word in _words(place.parent.as_posix()) if word in telling[: telling.index(name) if name else 0]
        ]
        if folder and _MAY_COUNT_SCANS.fullmatch(name) and homes.setdefault(name, folder[0]) != folder[0]:
            raise ValueError(
                f"{name!r} stands under both {homes[name]!r} and {folder[0]!r}, and either may be the patient; pass "
                "patients=, a pattern whose group finds the patient in a path"
            )
        names.append(name if place.parts else k)  # series in one flat folder may be those of any patients
    return names


def _words(text: str) -> list[str]:
    return [word for word in re.split(r"[\W_]+", _COUNTER.sub("", text.lower())) if word and not _KINDS.fullmatch(word)]


def _has_number(word: str) -> bool:
    return any(letter.isdigit() for letter in word)


def _stem(name: str) -> str:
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
