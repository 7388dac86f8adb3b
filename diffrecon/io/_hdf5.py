"""Attributes and units in HDF5 files."""

from pathlib import Path
from typing import Any

import numpy as np

from diffrecon.io._files import check_size

_MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "nm": 1e-6} | dict.fromkeys(("um", "µm", "μm", "micron"), 1e-3)
_PREFIXES = {"metre": "m", "meter": "m", "centi": "c", "milli": "m", "microm": "um", "nano": "n"}


def attribute(node: Any, name: str) -> str:
    value = node.attrs.get(name, "")
    value = value.item() if getattr(value, "size", 0) == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def checked_sources(dataset: Any) -> Any:
    """HDF5 gives zeros for the parts of a virtual data set whose files are missing."""
    import h5py

    folder = Path(dataset.file.filename).parent
    sources = dataset.virtual_sources() if getattr(dataset, "is_virtual", False) else []
    for name, inner in {(source.file_name, source.dset_name) for source in sources if "%" not in source.file_name}:
        tried = [Path(dataset.file.filename)] if name == "." else [folder / name, folder / Path(name).name]
        if (path := next((path for path in tried if path.is_file()), None)) is None:
            raise ValueError(f"{dataset.name} draws on {name}, which is missing; keep it where the file expects it")
        with h5py.File(path) as file:
            if (source := file.get(inner)) is None:
                raise ValueError(f"{dataset.name} draws on {inner} in {name}, which lacks it")
            checked_sources(source)
    return dataset


def values(dataset: Any) -> Any:
    check_size(dataset.name, dataset.shape, dataset.dtype.itemsize)
    return checked_sources(dataset)[()]


def unit_of(dataset: Any, default: str = "") -> str:
    return attribute(dataset, "units") or attribute(dataset, "unit") or default


def stored_angles(dataset: Any, chosen: Any = ...) -> tuple[list[float], str | None]:
    """Those of the chosen frames, and their unit if it is stated."""
    unit = {"rad": "radians", "deg": "degrees", "°": "degrees"}.get(unit_of(dataset)[:3])
    return np.ravel(np.asarray(values(dataset), float))[chosen].tolist(), unit


def millimetres_in(unit: str) -> float | None:
    for word, letter in _PREFIXES.items():
        unit = unit.removesuffix("s").replace(word, letter)
    return _MILLIMETRES.get(unit)


def millimetres(dataset: Any, notes: list[str], unit: str = "") -> float | None:
    """A length, or None if there is none or its unit is unknown."""
    if dataset is None or not np.size(numbers := values(dataset)) or np.asarray(numbers).dtype.kind not in "iuf":
        return None
    if (factor := millimetres_in(unit := unit_of(dataset, unit))) is None:
        reason = f"its unit {unit!r} is unknown" if unit else "it has no unit"
        notes.append(f"left out {dataset.name}, as {reason}")
        return None
    length = factor * float(np.ravel(numbers)[0])
    return length if np.isfinite(length) else None
