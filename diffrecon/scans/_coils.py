"""Which of an MRI scan's data its coil maps come from."""

import itertools
from typing import Any

import torch
from torch import Tensor

from diffrecon.mri import estimate_coil_maps, has_middle

_IN_TIME = ("repetition", "phase")  # whose images are alike enough to be averaged; echoes would cancel


def coil_maps_of(scan: Any, trajectory: Tensor | None) -> Tensor:
    is_cartesian = trajectory is None or scan.calibration is not None
    along: Any = {} if is_cartesian else {"trajectory": trajectory, "grid": scan.grid}
    return estimate_coil_maps(reference_of(scan), scan.grid.ndim, **along)


def reference_of(scan: Any) -> Tensor:
    """One k-space for each slice: the mean over time of the first contrast that has a full middle.

    Lines of different contrasts do not make one k-space, so they are never joined.
    """
    if scan.calibration is not None:
        return scan.calibration
    batch = scan.data.shape[: -len(scan.geometry.shape)]
    names = scan.axes or ["repetition" if scan.frames is not None and not k else "slice" for k in range(len(batch))]
    shared = [axis for axis, name in enumerate(names) if name != "slice"]
    parts = (
        [slice(None)] if name in ("slice", *_IN_TIME) else [slice(k, k + 1) for k in range(n)]
        for name, n in zip(names, batch)
    )
    contrasts = list(itertools.product(*parts))
    if scan.geometry.shots is not None:
        return _on_all_shots(scan, contrasts[0], shared)
    for contrast in contrasts:
        reference = _mean(scan.data[contrast], shared)
        if len(contrasts) == 1 or scan.geometry.trajectory is not None or has_middle(reference, scan.grid.ndim):
            break
    return reference


def _mean(y: Tensor, axes: list[int]) -> Tensor:
    return y.sum(axes, keepdim=True) / (y != 0).sum(axes, keepdim=True).clamp_min(1) if axes else y


def _on_all_shots(scan: Any, first: tuple[slice, ...], shared: list[int]) -> Tensor:
    """Data along the whole trajectory, with zeros on the shots that a slice lacks."""
    space, y = scan.geometry, scan.data[first]
    batch = y.shape[: len(first)]
    kept = [1 if axis in shared else n for axis, n in enumerate(batch)]
    slots = torch.arange(torch.Size(kept).numel()).view(kept).expand(batch).flatten()
    total = y.new_zeros(torch.Size(kept).numel(), space.shape[0], *space.trajectory.shape[:-1])
    counts = torch.zeros_like(total.real)
    for slot, own, shots in zip(slots, y.flatten(0, len(batch) - 1), space.shots[first].flatten(0, -2).to(y.device)):
        total[slot].index_add_(1, shots, own)
        counts[slot].index_add_(1, shots, (own != 0).to(counts))
    return (total / counts.clamp_min(1)).unflatten(0, kept)
