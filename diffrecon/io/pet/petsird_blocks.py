"""What a PETSIRD file's time blocks add up to: the events, the dead time, and where the gantry and the bed stood."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from diffrecon.io.pet.petsird_scanner import ModuleKind

_STILL = 1e-3  # mm, or radians, by which two transforms may differ through rounding


def matrix_of(transform: Any) -> Any:
    return np.eye(4) if transform is None else np.vstack([transform.matrix, [0, 0, 0, 1]])


def _numbers(nested: Any) -> Iterator[float]:
    """Those of ragged lists within lists."""
    for item in nested:
        yield from _numbers(item) if np.iterable(item) else (item,)


class Blocks:
    """Takes one block after another, and keeps twelve bytes for each prompt."""

    def __init__(self, kinds: list[ModuleKind]) -> None:
        self.kinds = kinds
        self.delayeds = np.zeros((len(kinds), len(kinds)), int)  # by the later and the earlier kind of module
        self.pose: Any = None  # from the gantry's coordinates to those of the bed at rest
        self._prompts, self._counts, self._times = bytearray(), list[int](), list[float]()
        self._bed, self._gantries = np.eye(4), [np.eye(4)]
        self._alive: Any = 0.0
        self._watched = 0  # ms for which the dead time is known

    def add(self, block: Any) -> None:
        if hasattr(block, "prompt_events"):
            self._add_events(block)
        elif hasattr(block, "alive_time_fractions"):
            duration = int(block.time_interval.stop) - int(block.time_interval.start)
            self._alive = self._alive + duration * self._alive_in(block.alive_time_fractions)
            self._watched += duration
        elif hasattr(block, "transform"):
            self._bed = matrix_of(block.transform)
        elif hasattr(block, "transforms"):
            self._gantries = [matrix_of(transform) for transform in block.transforms] or [np.eye(4)]

    def _add_events(self, block: Any) -> None:
        before = len(self._prompts)
        for a, b in itertools.combinations_with_replacement(range(len(self.kinds)), 2):
            self.delayeds[b, a] += len(block.delayed_events[b][a]) if block.delayed_events else 0
            listed = block.prompt_events[b][a] if block.prompt_events else []
            rows = np.fromiter(((*event.detection_bins, event.tof_idx) for event in listed), (np.int64, 3))
            rows[:, 0], rows[:, 1] = self.kinds[b].detectors(rows[:, 0]), self.kinds[a].detectors(rows[:, 1])
            self._prompts += rows.astype(np.int32).tobytes()
        if count := (len(self._prompts) - before) // 12:
            self._counts.append(count)
            self._times.append((int(block.time_interval.start) + int(block.time_interval.stop)) / 2000)
            self._check_pose()

    def _check_pose(self) -> None:
        poses = np.linalg.solve(self._bed, np.array(self._gantries))
        self.pose = poses[0] if self.pose is None else self.pose
        if np.abs(poses - self.pose).max() > _STILL:
            raise ValueError(
                f"its bed or a gantry has moved by {self._times[-1]:g} s, which is not modelled; write the blocks of "
                "each position to a file of its own"
            )

    def _alive_in(self, fractions: Any) -> Any:
        """For each detector. Both of a pair get the root of the mean share in which pairs of modules are alive."""
        singles = fractions.singles_alive_time_fractions or [()] * len(self.kinds)
        each = [
            np.reshape(own, (-1, kind.windows)).mean(1) if len(own) else np.ones(kind.efficiencies.size)
            for own, kind in zip(singles, self.kinds)
        ]
        pairs = np.fromiter(_numbers(fractions.module_pair_alive_time_fractions), float)
        return np.concatenate(each) * np.sqrt(pairs[pairs > 0].mean() if pairs.any() else 1)

    def alive(self) -> Any:
        """The share of the time in which each detector could count."""
        return self._alive / self._watched if self._watched else 1.0

    def prompts(self) -> tuple[Any, Any]:
        """``(n, 3)``: two detectors and a bin of time of flight; and their times in seconds."""
        if not self._prompts:
            raise ValueError("it holds no prompts")
        return np.frombuffer(self._prompts, np.int32).reshape(-1, 3), np.repeat(self._times, self._counts)
