"""PETSIRD list mode, through the ``petsird`` package of the Emission Tomography Standardization Initiative."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon.geometry import DetectorArray, ListMode, could_record
from diffrecon.io.pet.petsird_blocks import Blocks, matrix_of
from diffrecon.io.pet.petsird_scanner import ModuleKind, detector_array, module_kinds
from diffrecon.scans import Scan, place_at

_BINARY, _TEXT = b"yardl", b'{"yardl"'
_SAMPLED_PAIRS = 1 << 18  # from which the share of the pairs that are in coincidence is found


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


def _live_bins(array: DetectorArray, kinds: list[ModuleKind], later: int, earlier: int) -> float:
    """About how many bins between these two kinds of module can count."""
    sizes = [kinds[k].efficiencies.size for k in (later, earlier)]
    count = sizes[0] * sizes[1]
    some = (
        np.arange(count) if count <= _SAMPLED_PAIRS else np.random.default_rng(0).integers(count, size=_SAMPLED_PAIRS)
    )
    first, second = np.divmod(some, sizes[1])
    pairs = np.stack([kinds[later].start + first, kinds[earlier].start + second, 0 * some], 1)
    share = float(could_record(array, torch.from_numpy(pairs[:, : 1 + len(array.shape)])).float().mean())
    tof: Any = array.tof if array.kinds is None else array.tof[later][earlier]  # type: ignore[index]
    return share * count * (tof.bins if tof else 1) / (2 if later == earlier else 1)


def _randoms(events: ListMode, array: DetectorArray, blocks: Blocks) -> Tensor:
    """In each event's bin. The delayeds between two kinds of module are spread evenly over the bins between them."""
    kinds, levels = blocks.kinds, torch.zeros(blocks.delayeds.shape)
    for later, earlier in np.argwhere(blocks.delayeds).tolist():
        levels[later, earlier] = blocks.delayeds[later, earlier] / max(_live_bins(array, kinds, later, earlier), 1)
    if len(kinds) == 1:
        return levels[0, 0]
    kind = torch.arange(len(kinds)).repeat_interleave(torch.tensor([kind.efficiencies.size for kind in kinds]))
    pairs = (kind[part[:, :2].int()] for part in events.events.split(_SAMPLED_PAIRS))
    return torch.cat([levels[pair[:, 0], pair[:, 1]] for pair in pairs])


def _place(scanner: Any, pose: Any) -> Tensor | None:
    """The frame of reference is taken to have DICOM's axes, as the gantry's own are. Our y runs against theirs."""
    matrix = matrix_of(scanner.gantry_alignment) @ pose
    return None if np.allclose(matrix, np.eye(4)) else place_at(matrix[:3, 3], (matrix[:3, :3] * [1, -1, 1]).T)


def read_petsird(path: Path) -> Scan:
    with path.open("r" if _beginning(path) == _TEXT else "rb") as file:
        reader = _reader(path, file)
        scanner = reader.read_header().scanner
        blocks = Blocks(module_kinds(scanner))
        for block in reader.read_time_blocks():
            blocks.add(block.value)
    prompts, times = blocks.prompts()
    notes = [f"read {len(prompts):,} prompts"]
    array = detector_array(scanner, blocks.kinds, blocks.alive(), notes)
    events = ListMode(array, prompts[:, : 1 + len(array.shape)], torch.from_numpy(times))
    randoms = None
    if delayeds := blocks.delayeds.sum():
        randoms = _randoms(events, array, blocks)
        notes.append(f"spread {delayeds:,} delayeds evenly as the randoms")
    known: Any = {
        "background": randoms,
        "randoms_only": randoms is not None,
        "place": _place(scanner, blocks.pose),
        "notes": notes,
    }
    return Scan(torch.ones(len(events)), events, array.default_grid(), "pet", **known)
