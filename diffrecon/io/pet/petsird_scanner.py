"""A PETSIRD header's scanner as a detector array."""

import itertools
from typing import Any

import numpy as np

from diffrecon.geometry import TOF, DetectorArray
from diffrecon.io._files import check_size

_UPWARD = np.array([1, -1, 1])  # the gantry's y points down (NEMA 300-1985), and ours up
_EVEN = 1e-3  # the share by which bins or spectra may differ, and still count as alike


def _matrices(replicated: Any) -> Any:
    return np.stack([transform.matrix for transform in replicated.transforms]).astype(np.float64)


def _face(corners: Any) -> Any:
    """The two shorter edges of a box, whose longest is its depth."""
    ways = corners[1:] - corners[0]
    first, *others = ways[np.linalg.norm(ways, axis=1).argsort()]
    across = (way - first * (way @ first) / (first @ first) for way in others)
    return np.stack([first, next(way for way in across if way @ way > _EVEN * (first @ first))])


class ModuleKind:
    """The modules of one type. Their detectors count on from ``start``, and the modules from ``first_module``."""

    def __init__(self, scanner: Any, number: int, start: int, first_module: int) -> None:
        modules = scanner.scanner_geometry.replicated_modules[number]
        crystals = modules.object.detecting_elements
        outer, inner = _matrices(modules), _matrices(crystals)
        corners = np.array([corner.c for corner in crystals.object.shape.corners], np.float64)
        in_module = inner[:, :, :3] @ corners.mean(0) + inner[:, :, 3]
        self.positions = (np.einsum("mij,cj->mci", outer[:, :, :3], in_module) + outer[:, None, :, 3]).reshape(-1, 3)
        self.faces = np.einsum("mij,cjk,ek->mcei", outer[:, :, :3], inner[:, :, :3], _face(corners)).reshape(-1, 2, 3)
        self.start, self.modules, self.size = start, slice(first_module, first_module + len(outer)), len(inner)

        self.windows = max(scanner.event_energy_bin_edges[number].number_of_bins(), 1)
        stored = scanner.detection_efficiencies.detection_bin_efficiencies
        shape = len(outer), len(inner), self.windows
        by_window = np.reshape(stored[number], shape) if stored and len(stored[number]) else np.ones(shape)
        self.efficiencies = by_window.sum(2)
        self.spectra = by_window.sum(0) / np.maximum(by_window.sum((0, 2))[:, None], np.finfo(np.float32).tiny)
        self.spectra_differ = not np.allclose(by_window, self.efficiencies[..., None] * self.spectra, _EVEN, 0)

    def detectors(self, bins: Any) -> Any:
        if (beyond := bins >= self.efficiencies.size * self.windows).any():
            raise ValueError(
                f"an event names no detector: it has the detection bin {bins[beyond][0]}, and its type of module has "
                f"{self.efficiencies.size * self.windows}"
            )
        return self.start + bins // self.windows


def _timing(scanner: Any, a: int, b: int) -> TOF | None:
    edges = np.asarray(scanner.tof_bin_edges[a][b].edges, np.float64) if scanner.tof_bin_edges else np.zeros(0)
    if len(edges) < 3:
        return None
    step = np.diff(edges).mean()
    if np.abs(edges - step * (np.arange(len(edges)) - (len(edges) - 1) / 2)).max() > _EVEN * len(edges) * step:
        raise ValueError(f"its TOF bins must be even and centred, got edges from {edges[0]:g} to {edges[-1]:g} mm")
    return TOF(len(edges) - 1, float(step), float(scanner.tof_resolution[a][b]))


def _table(values: Any, later: ModuleKind, earlier: ModuleKind, size: int) -> Any:
    """For each two crystals of two modules, over all energy windows."""
    table = np.ones((size, size), np.float32)
    if np.size(values):
        by_window = np.reshape(np.asarray(values, np.float32), (*later.spectra.shape, *earlier.spectra.shape))
        table[: later.size, : earlier.size] = np.einsum("aebf,ae,bf->ab", by_window, later.spectra, earlier.spectra)
    return table


def _pairing(efficiencies: Any, kinds: list[ModuleKind]) -> dict[str, Any]:
    """The array's arguments that say which modules are in coincidence, and how efficient their pairs are.

    A missing table counts as ones, so then all pairs are, those within a module too.
    """
    count, size = kinds[-1].modules.stop, max(kind.size for kind in kinds)
    pairing, tables = np.full((count, count), -1), list[Any]()
    if not efficiencies.module_pair_sgidlut:
        return {}
    for b, a in itertools.combinations_with_replacement(range(len(kinds)), 2):
        block = pairing[kinds[a].modules, kinds[b].modules]
        for row, groups in zip(block, efficiencies.module_pair_sgidlut[a][b]):
            row[: len(groups)] = groups
        if not len(efficiencies.module_pair_sgidlut[a][b]):
            block[:] = 0
        stored = efficiencies.module_pair_efficiencies_vectors
        values = {entry.sgid: entry.values for entry in stored[a][b]} if stored else {}
        check_size("its efficiencies", (len(tables) + block.max() + 1, size, size), 8)
        new = [_table(values.get(group, ()), kinds[a], kinds[b], size) for group in range(block.max() + 1)]
        block[block >= 0] += len(tables)
        tables += new
    pairing = np.where(np.tri(count, dtype=bool), pairing, pairing.T)
    modules = np.concatenate([np.arange(k.modules.start, k.modules.stop).repeat(k.size) for k in kinds])
    if all((table == 1).all() for table in tables):
        return {"modules": modules, "pairing": pairing >= 0}
    return {"modules": modules, "pairing": pairing, "pair_efficiencies": np.stack(tables)}


def module_kinds(scanner: Any) -> list[ModuleKind]:
    kinds, start, first_module = list[ModuleKind](), 0, 0
    for number in range(len(scanner.scanner_geometry.replicated_modules)):
        kinds.append(ModuleKind(scanner, number, start, first_module))
        start, first_module = start + kinds[-1].efficiencies.size, kinds[-1].modules.stop
    return kinds


def detector_array(scanner: Any, kinds: list[ModuleKind], alive: Any, notes: list[str]) -> DetectorArray:
    """``alive`` is the share of the time in which each detector could count."""
    if max(kind.windows for kind in kinds) > 1:
        averaged = ", with each crystal's mean spectrum" if any(kind.spectra_differ for kind in kinds) else ""
        notes.append(f"joined the energy windows{averaged}")
    timings = [[_timing(scanner, a, b) for b in range(a + 1)] for a in range(len(kinds))]
    numbers = np.concatenate([np.full(kind.efficiencies.size, k) for k, kind in enumerate(kinds)])
    is_uniform = len({timing for row in timings for timing in row}) == 1
    calibration = scanner.detection_efficiencies.calibration_factor or 1.0
    return DetectorArray(
        np.concatenate([kind.positions for kind in kinds]) * _UPWARD,
        timings[0][0] if is_uniform else timings,
        faces=np.concatenate([kind.faces for kind in kinds]) * _UPWARD,
        efficiencies=np.concatenate([kind.efficiencies.ravel() for kind in kinds]) * np.sqrt(calibration) * alive,
        kinds=None if is_uniform else numbers,
        **_pairing(scanner.detection_efficiencies, kinds),
    )
