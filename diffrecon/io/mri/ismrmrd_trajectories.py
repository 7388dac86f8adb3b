"""ISMRMRD scans whose acquisitions bring their own trajectories."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import check_size
from diffrecon.io.mri.ismrmrd_records import batch_counters, counter_of, place_of, samples_of
from diffrecon.io.mri.kspace import Encoding

_WHOLE = 0.01  # of a step, by which stored heights may miss their partitions
_LEVEL = 0.01  # of its length, by which a Cartesian line may slant
_SHARED = 2  # times an image's shots, up to which all images are kept along all shots
_ALIKE = ("number_of_samples", "active_channels", "trajectory_dimensions", "discard_pre", "discard_post")


@dataclass
class Shots:
    """What the file says. ISMRMRD leaves the unit of ``k`` open; ``heights`` are a stack's ``k_z``, per mm."""

    data: Tensor
    mask: Any
    k: Tensor
    heights: Tensor | None
    density: Tensor | None
    times: Tensor | None
    grid: Grid
    oversampling: float
    known: dict[str, Any]
    own: Tensor | None  # each image's shots, if the data hold only those


def _grid(encoding: Encoding) -> Grid:
    """That of ``reconSpace``. The encoded matrix may count spokes, and not pixels."""
    shape = encoding.wanted_shape
    ndim = 3 if max(shape[0], encoding.shape[0]) > 1 else 2
    return Grid(shape[-ndim:], [length / n for length, n in zip(encoding.wanted[-ndim:], shape[-ndim:])])


def _is_level(column: Tensor) -> bool:
    """Whether each shot has one value, and not all the same."""
    return bool((column == column[:, :1]).all() and column.min() < column.max())


def _heights(columns: Tensor, partitions: Any, encoding: Encoding) -> Tensor | None:
    """Each shot's ``k_z`` in steps of the encoded slab, if the scan is a stack of planes. Else None."""
    counted = torch.from_numpy(partitions - encoding.centres[0]).double()
    if columns.shape[-1] == 2:
        return counted
    if not np.ptp(partitions):
        return None
    third = columns[..., 2].double()
    if _is_level(third):  # k_z, in whatever unit
        step = (third.max() - third.min()) / np.ptp(partitions)
        follows = (third[:, 0] - third[0, 0]).abs() / step - (counted - counted[0]).abs()
        return third[:, 0] / step if follows.abs().max() < _WHOLE else None
    return counted if third.min() >= 0 else None  # weights are never negative, and a true k_z sometimes is


def _weights(columns: Tensor, heights: Tensor | None, grid: Grid, notes: list[str]) -> Tensor | None:
    """The density weights, if a further column stores them."""
    holds_heights = heights is not None and columns.shape[-1] > 2 and _is_level(columns[..., 2])
    axes = grid.ndim if heights is None else 2 + holds_heights
    if columns.shape[-1] == axes or not (weights := columns[..., axes]).any():
        return None
    if weights.min() < 0:
        notes.append(f"left out column {axes + 1} of the trajectory, as the scan is {grid.ndim}D")
        return None
    notes.append(f"took column {axes + 1} of the trajectory for density weights")
    return weights


def _times(heads: Any, samples: slice, notes: list[str]) -> Tensor | None:
    """In ms from the echo, whose phase the coil maps hold."""
    if not heads["sample_time_us"].all():
        return None
    since = np.arange(samples.start, samples.stop) - heads["center_sample"][:, None].astype(float)
    times = as_tensor("times", (since * heads["sample_time_us"][:, None] / 1000).astype(np.float32))
    notes.append(f"counted the samples' times from each center_sample, up to {times.max():.3g} ms")
    return times[0] if (times == times[0]).all() else times


def leaves_its_row(lines: Any) -> bool:
    """Whether some acquisition's own trajectory moves along the second axis, as no Cartesian line does."""
    if "traj" not in lines.dtype.names:  # a converter of Cartesian scans may leave it out
        return False
    held = (line for line in lines if line["head"]["trajectory_dimensions"] >= 2)
    paths = (line["traj"].reshape(-1, line["head"]["trajectory_dimensions"]) for line in held)
    return any((np.ptp(path[:, :2], axis=0) > _LEVEL * np.ptp(path[:, :2], axis=0).max()).all() for path in paths)


def _slots(images: list[tuple[int, ...]], shots: list[int], batch: tuple[int, ...]) -> tuple[list[int], Tensor | None]:
    """Where each line goes along its image's shots; and if images share few, the shots in each one's places."""
    taken: dict[tuple[int, ...], dict[int, int]] = {image: {} for image in images}
    slots = [taken[image].setdefault(shot, len(taken[image])) for image, shot in zip(images, shots)]
    if max(shots) + 1 <= _SHARED * (max(slots) + 1):
        return shots, None
    own = torch.zeros(*batch, max(slots) + 1, dtype=torch.long, device="cpu")
    for image, places in taken.items():
        own[image][: len(places)] = torch.tensor(list(places), device="cpu")
    return slots, own


def read_along_trajectories(lines: Any, encoding: Encoding, whitening: Any, notes: list[str]) -> Shots:
    """Data ``(..., coils, shots, samples)``. A mask or a list says which shots each frame or slice has."""
    heads, first = lines["head"], lines["head"][0]
    if heads["trajectory_dimensions"].min() < 2:
        raise ValueError(f"its trajectory is {encoding.trajectory!r}, but its acquisitions hold none; add it to them")
    if uneven := [name for name in _ALIKE if np.ptp(heads[name])]:
        raise ValueError(f"its acquisitions differ in {' and '.join(uneven)}; store each kind in a file of its own")
    count, grid = int(first["number_of_samples"]), _grid(encoding)
    kept = slice(int(first["discard_pre"]), count - int(first["discard_post"]))

    columns = np.stack(lines["traj"]).reshape(len(lines), count, -1)[:, kept]
    partitions = heads["idx"]["kspace_encode_step_2"].astype(int) * (grid.ndim == 3)
    seen: dict[tuple[bytes, int], int] = {}
    shots = [seen.setdefault((row.tobytes(), partition), len(seen)) for row, partition in zip(columns, partitions)]
    firsts = np.unique(shots, return_index=True)[1]
    stored = as_tensor("trajectory", columns[firsts])
    heights = _heights(stored, partitions[firsts], encoding) if grid.ndim == 3 else None
    weights = _weights(stored, heights, grid, notes)

    counters, gap = batch_counters(heads, encoding, notes)
    axes = {name: values.tolist() for name, values in counters.items() if len(values) > 1}
    images = list(zip(*(map(values.index, counter_of(heads, name)) for name, values in axes.items()))) or [()] * len(
        lines
    )
    slots, own = _slots(images, shots, tuple(map(len, axes.values())))
    shape = (*map(len, axes.values()), int(first["active_channels"]), max(slots) + 1, stored.shape[1])
    check_size("its k-space", shape, 16)
    total, repeats = np.zeros(shape, np.complex64), np.zeros((*shape[:-3], 1, shape[-2], 1), np.float32)
    for line, image, slot in zip(lines, images, slots):
        place: Any = (*image, slice(None), slot)
        values = samples_of(line, as_taken=True)[:, kept]
        total[place] += values if whitening is None else whitening @ values
        repeats[place] += 1

    mask = None if repeats.all() else repeats > 0
    k, times = stored[..., : grid.ndim if heights is None else 2], _times(heads[firsts], kept, notes)
    thickness = gap if grid.ndim == 2 else None
    known = {
        "slice_spacing": thickness,
        "place": place_of(heads, counters["slice"], grid),
        "notes": notes,
        "axes": list(axes),
    }
    data, heights = (
        as_tensor("data", total / np.maximum(repeats, 1)),
        None if heights is None else heights / encoding.view[0],
    )
    return Shots(data, mask, k, heights, weights, times, grid, encoding.view[2] / encoding.wanted[2], known, own)
