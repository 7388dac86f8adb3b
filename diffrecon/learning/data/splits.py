"""Dividing examples so that neighbouring slices never land on both sides."""

import itertools
import numbers
import random
from collections.abc import Sequence
from typing import Any

FEWEST_VOLUMES = 5  # that are split whole
_GAP = 2  # slices left out on each side of a border between blocks


def _roles(count: int, validation: float, test: float) -> list[int]:
    """0 for training, 1 for validation and 2 for test, with the held-out ones spread evenly."""
    sizes = [max(round(count * share), share > 0) for share in (validation, test)]
    if sum(sizes) >= count:
        raise ValueError(
            f"{count} examples are too few to hold some out for validation and test; add more, or lower those"
        )
    held = [role for _, role in sorted(((k + 0.5) / n, role) for role, n in enumerate(sizes, 1) for k in range(n))]
    roles = [0] * count
    for k, role in enumerate(held):
        roles[int((k + 0.5) * count / len(held))] = role
    return roles


def divide(volumes: Sequence[int], validation: float, test: float, seed: int) -> list[list[int]]:
    """Indices for training, validation and test: by volumes if there are five or more, else by blocks."""
    if not validation and not test:
        return [list(range(len(volumes))), [], []]
    by_label: dict[Any, list[int]] = {}
    for index, label in enumerate(volumes.tolist() if hasattr(volumes, "tolist") else volumes):
        by_label.setdefault(label, []).append(index)
    groups = list(by_label.values())
    parts: list[list[int]] = [[], [], []]
    if len(groups) >= FEWEST_VOLUMES:
        random.Random(seed).shuffle(groups)
        for group, role in zip(groups, _roles(len(groups), validation, test)):
            parts[role] += group
        return parts
    order = list(itertools.chain(*groups))
    blocks = min(max(len(order) // 16, 5), 20, len(order))
    roles, gap = _roles(blocks, validation, test), min(_GAP, (len(order) // blocks - 1) // 2)
    labels = [roles[k * blocks // len(order)] for k in range(len(order))]
    for k, (index, role) in enumerate(zip(order, labels)):
        if set(labels[max(k - gap, 0) : k + gap + 1]) == {role}:
            parts[role].append(index)
    return parts


def is_share(value: Any) -> bool:
    """Whether a split is given as a fraction to hold out, and not as a source of its own."""
    return isinstance(value, (numbers.Number, str)) or getattr(value, "ndim", None) == 0
