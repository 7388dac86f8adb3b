"""What our files say of an image's values. Other programs carry such a stamp over to values of their own."""

from typing import Any

import numpy as np

from diffrecon._migrations import FORMAT_VERSION, check_version
from diffrecon.io._mapped import blocks
from diffrecon.scans import Image


def checksum(values: Any) -> int:
    """The sum of their bits in single precision, which stays the same when they are turned or stored in double."""
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    singles = (np.asarray(block, np.float32) for part in parts for block in blocks(part))
    return sum(int(block.view(np.uint32).sum(dtype=np.uint64)) for block in singles)


def stamp_of(image: Image, values: Any) -> dict[str, Any]:
    """``values`` are those that the file will hold."""
    return {"diffrecon_format": FORMAT_VERSION, "unit": image.unit, "notes": image.notes, "checksum": checksum(values)}


def is_of(stamp: dict[str, Any], values: Any) -> bool:
    return "checksum" not in stamp or stamp["checksum"] == checksum(values)


def unit_and_notes(stamp: dict[str, Any], values: Any) -> dict[str, Any]:
    """As arguments of an image. Neither holds for values that have changed."""
    check_version(stamp.get("diffrecon_format", FORMAT_VERSION))
    if is_of(stamp, values):
        return {"unit": stamp.get("unit"), "notes": list(stamp.get("notes", []))}
    return {"unit": None, "notes": []}
