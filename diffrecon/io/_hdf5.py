"""Attributes and units in HDF5 files."""

from typing import Any

import numpy as np

from diffrecon.io._files import check_size

_MILLIMETRES = {
    "m": 1e3,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "µm": 1e-3,
    "μm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}


def attribute(node: Any, name: str, default: str = "") -> str:
    value = node.attrs.get(name, default)
    value = value.item() if getattr(value, "size", 0) == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def values(dataset: Any) -> Any:
    check_size(dataset.name, dataset.shape, dataset.dtype.itemsize)
    return dataset[()]


def degrees(dataset: Any) -> Any:
    angles = np.asarray(values(dataset), float)
    return np.rad2deg(angles) if attribute(dataset, "units").startswith("rad") else angles


def millimetres(dataset: Any, unit: str = "") -> float | None:
    """A length, or None if it or its unit is unknown."""
    if dataset is None or (factor := _MILLIMETRES.get(attribute(dataset, "units", unit))) is None:
        return None
    return factor * float(np.ravel(values(dataset))[0])
