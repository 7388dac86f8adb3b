"""PETSIRD list mode, through the ``petsird`` package of the Emission Tomography Standardization Initiative."""

import collections
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import torch

from diffrecon.geometry import DetectorArray, ListMode, could_record
from diffrecon.io.pet.petsird_scanner import ModuleKind, detector_array
from diffrecon.scans import Scan

_BINARY, _TEXT = b"yardl", b'{"yardl"'
_SAMPLED_PAIRS = 1 << 20  # from which the share of the pairs that are in coincidence is found


def _beginning(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(len(_TEXT))


def is_petsird(path: Path) -> bool:
    return path.is_file() and _beginning(path).startswith((_BINARY, _TEXT))


def _reader(path: Path, file: Any) -> Any:
    try:
        import petsird
    except ImportError as error:
        raise ValueError("PETSIRD needs the petsird package; run pip install 'diffrecon[petsird]'") from error
    try:
        return (petsird.NDJsonPETSIRDReader if _beginning(path) == _TEXT else petsird.BinaryPETSIRDReader)(file)
    except RuntimeError as error:
        raise ValueError(f"{error}; it must be written by the same version of petsird as is installed") from error


def _events(lists: Any, kinds: list[ModuleKind]) -> Any:
    """``(n, 3)``: two detectors and a bin of time of flight."""
    found = [np.zeros((0, 3), np.int64)]
    for a, b in itertools.combinations_with_replacement(range(len(kinds) if lists else 0), 2):
        rows = np.array([(*event.detection_bins, event.tof_idx) for event in lists[b][a]], np.int64).reshape(-1, 3)
        found.append(np.stack([kinds[b].detectors(rows[:, 0]), kinds[a].detectors(rows[:, 1]), rows[:, 2]], 1))
    return np.concatenate(found)


def _live_bins(array: DetectorArray) -> float:
    """About how many bins of the binned data can count."""
    some = array.subset(slice(None, None, array.shape[0] // _SAMPLED_PAIRS + 1))
    pairs = torch.stack([*some.detector_pairs(), torch.zeros(some.shape[0], dtype=torch.int64)], 1)
    return float(could_record(array, pairs[:, : 1 + len(array.shape)]).float().mean()) * float(np.prod(array.shape))


def read_petsird(path: Path) -> Scan:
    notes, others = list[str](), collections.Counter[str]()
    prompts, times, delayeds = [], [], 0
    with path.open("r" if _beginning(path) == _TEXT else "rb") as file:
        reader = _reader(path, file)
        array, kinds = detector_array(reader.read_header().scanner, notes)
        for block in reader.read_time_blocks():
            if not hasattr(block.value, "prompt_events"):
                others[type(block.value).__name__] += 1
                continue
            interval = block.value.time_interval
            prompts.append(_events(block.value.prompt_events, kinds))
            times.append(np.full(len(prompts[-1]), (int(interval.start) + int(interval.stop)) / 2000))
            delayeds += len(_events(block.value.delayed_events, kinds))
    if not sum(map(len, prompts)):
        raise ValueError("it holds no prompts")

    events = ListMode(array, np.concatenate(prompts)[:, : 1 + len(array.shape)], np.concatenate(times))
    notes.append(f"read {len(events):,} prompts")
    notes += [f"did not apply its {count} of {name}" for name, count in others.items()]
    randoms = None
    if delayeds:
        randoms = torch.tensor(delayeds / _live_bins(array))
        notes.append(f"spread {delayeds:,} delayeds evenly as the randoms")
    return Scan(torch.ones(len(events)), events, array.default_grid(), "pet", background=randoms, notes=notes)
