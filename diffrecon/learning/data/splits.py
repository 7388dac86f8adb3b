"""Dividing examples so that no patient, no copy and no neighbouring slice lands on both sides."""

import numbers
import random
from typing import Any

from diffrecon.learning.data.patients import joined
from diffrecon.learning.data.sources import RandomPhantoms, fingerprints, marks_of, volumes_of

_GAP = 2  # slices left out on each side of a border between blocks


def _roles(count: int, validation: float, test: float, things: str) -> list[int]:
    """0 for training, 1 for validation and 2 for test, with the held-out ones spread evenly."""
    sizes = [max(round(count * share), share > 0) for share in (validation, test)]
    if sum(sizes) >= count:
        raise ValueError(
            f"{count} {things} are too few to hold some out for validation and test; add more, or set those to 0"
        )
    held = [role for _, role in sorted(((k + 0.5) / n, role) for role, n in enumerate(sizes, 1) for k in range(n))]
    roles = [0] * count
    for k, role in enumerate(held):
        roles[int((k + 0.5) * count / len(held))] = role
    return roles


def patients(source: Any) -> list[list[int]]:
    """The items of each. Volumes that share an image are copies, and so show the same patient."""
    marks = zip(volumes_of(source), fingerprints(source))
    groups: dict[int, list[int]] = {}
    for index, group in enumerate(joined([("label", label), *[mark] * bool(mark)] for label, mark in marks)):
        groups.setdefault(group, []).append(index)
    return list(groups.values())


def divide(source: Any, validation: float, test: float, seed: int) -> list[list[int]]:
    """Indices for training, validation and test: by whole patients, or if there is only one, by blocks of slices."""
    if not validation and not test:
        return [list(range(len(source))), [], []]
    groups = patients(source)
    if len(groups) == 1:
        return _by_blocks(_without_copies(source), validation, test)
    parts: list[list[int]] = [[], [], []]
    random.Random(seed).shuffle(groups)
    for group, role in zip(groups, _roles(len(groups), validation, test, "patients")):
        parts[role] += group
    return parts


def _without_copies(source: Any) -> list[int]:
    """One image that is repeated throughout is meant so: its scans then differ only in their noise."""
    first: dict[Any, int] = {}
    kept = [k for k, mark in enumerate(fingerprints(source)) if mark is None or first.setdefault(mark, k) == k]
    return kept if len(kept) > 1 else list(range(len(source)))


def _by_blocks(order: list[int], validation: float, test: float) -> list[list[int]]:
    blocks = min(max(len(order) // 16, 5), 20, len(order))
    roles, gap = _roles(blocks, validation, test, "different examples"), min(_GAP, (len(order) // blocks - 1) // 2)
    labels = [roles[k * blocks // len(order)] for k in range(len(order))]
    parts: list[list[int]] = [[], [], []]
    for k, (index, role) in enumerate(zip(order, labels)):
        if set(labels[max(k - gap, 0) : k + gap + 1]) == {role}:
            parts[role].append(index)
    return parts


def check_apart(name: str, held: Any, source: Any, role: str = "training") -> None:
    """Refuse a source for validation or test that holds images of the one for training."""
    same_phantoms = isinstance(held, RandomPhantoms) and held.seed == getattr(source, "seed", None)
    if held is source or same_phantoms or marks_of(held) & marks_of(source):
        raise ValueError(
            f"{name} holds {role} images, or their patients; give it other ones, another seed, or {name}=0"
        )


def is_share(value: Any) -> bool:
    """Whether a split is given as a fraction to hold out, and not as a source of its own."""
    return isinstance(value, (numbers.Number, str)) or getattr(value, "ndim", None) == 0
