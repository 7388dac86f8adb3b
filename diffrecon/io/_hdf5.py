"""Attributes and units in HDF5 files."""

from typing import Any

import numpy as np
import torch

from diffrecon.geometry._angles import likely_unit
from diffrecon.io._files import check_size

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6} | dict.fromkeys(("um", "µm", "μm", "micron"), 1e-3)
_PREFIXES = {"metre": "m", "meter": "m", "centi": "c", "milli": "m", "microm": "um", "nano": "n"}


def attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    value = value.item() if getattr(value, "size", 0) == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def values(dataset: Any) -> Any:
    check_size(dataset.name, dataset.shape, dataset.dtype.itemsize)
    return dataset[()]


def _unit(dataset: Any, default: str = "") -> str:
    return attribute(dataset, "units") or attribute(dataset, "unit") or default


def degrees(dataset: Any, notes: list[str], chosen: Any = ...) -> list[float]:
    """The angles of the chosen frames. Those without a unit are judged later, with angles from any other source."""
    angles = np.ravel(np.asarray(values(dataset), float))[chosen]
    if not _unit(dataset).startswith("rad"):
        return angles.tolist()
    if likely_unit(torch.from_numpy(angles), helix=True) == "degrees":
        notes.append(f"took the angles as degrees, since they reach {np.abs(angles).max():g}, though it says radians")
        return angles.tolist()
    return np.rad2deg(angles).tolist()


def millimetres(dataset: Any, notes: list[str], unit: str = "") -> float | None:
    """A length, or None if there is none or its unit is unknown."""
    if dataset is None or not np.size(numbers := values(dataset)) or np.asarray(numbers).dtype.kind not in "iuf":
        return None
    unit = short = _unit(dataset, unit)
    for word, letter in _PREFIXES.items():
        short = short.removesuffix("s").replace(word, letter)
    if (factor := _MILLIMETRES.get(short)) is None:
        reason = f"its unit {unit!r} is unknown" if unit else "it has no unit"
        notes.append(f"left out {dataset.name}, as {reason}")
        return None
    length = factor * float(np.ravel(numbers)[0])
    return length if np.isfinite(length) else None
