"""Data Exchange HDF5 (De Carlo et al., J. Synchrotron Rad. 21, 1224, 2014)."""

import math
from typing import Any

import h5py
import torch
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.io._ct import parallel_scan
from diffrecon.io._files import check_size
from diffrecon.io._types import Scan
from diffrecon.preprocessing import flat_field


def attribute(node: Any, name: str, default: str = "") -> str:
    value = node.attrs.get(name, default)
    value = value.item() if getattr(value, "size", 0) == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _frames(dataset: h5py.Dataset) -> Tensor:
    """A data set as ``(frames, rows, bins)``, whichever order it is stored in."""
    check_size(dataset.name, dataset.shape)
    frames = as_tensor(dataset.name, dataset[()]).float()
    axes = [name.split("_")[0] for name in attribute(dataset, "axes").split(":")]
    if frames.ndim == 3 and sorted(axes) == ["theta", "x", "y"]:
        return frames.permute([axes.index(name) for name in ("theta", "y", "x")])
    return frames


def read_exchange(file: h5py.File, center: float | None) -> Scan:
    group, notes = file["exchange"], []
    data = _frames(group["data"])
    if data.ndim not in (2, 3):
        raise ValueError(f"exchange/data must be (views, rows, bins), got shape {tuple(data.shape)}")
    if "data_white" in group:
        darks = _frames(group["data_dark"]) if "data_dark" in group else None
        data = flat_field(data, _frames(group["data_white"]), darks)
        notes.append(f"normalised by the flats{'' if darks is None else ' and darks'} and took the logarithm")
    else:
        notes.append("found no flats, so took the data as line integrals")

    if "theta" in group:
        check_size("exchange/theta", group["theta"].shape)
        angles = as_tensor("exchange/theta", group["theta"][()]).double().flatten()
        if not attribute(group["theta"], "units").startswith("rad"):
            angles = angles.deg2rad()
        if len(angles) != len(data):
            raise ValueError(f"exchange/theta must hold one angle for each of {len(data)} views, got {len(angles)}")
    else:
        angles = torch.linspace(0, math.pi, len(data), dtype=torch.float64)
        notes.append("found no angles, so took them evenly from 0° to 180°, both included")
    notes.append("took a detector pixel as 1 mm, so values are attenuation per pixel")
    return parallel_scan(data.movedim(0, -2), angles, 1.0, center, notes)
