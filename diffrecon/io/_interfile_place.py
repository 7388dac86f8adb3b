"""How an Interfile header lays the patient in the scanner."""

import numpy as np
from torch import Tensor

from diffrecon.io._interfile import Header
from diffrecon.scans import place_at

#: Siemens gives both halves of the position as DICOM's code.
_ENDS, _SIDES = {"hf": "headin", "ff": "feetin"}, {"s": "supine", "p": "prone", "dr": "right", "dl": "left"}
#: Toward the patient's left, back and head: the scanner's z, which runs out along the bed, and its y, which points up.
_OUTWARD = {"headin": (0, 0, -1), "feetin": (0, 0, 1)}
_UPWARD = {"supine": (0, -1, 0), "prone": (0, 1, 0), "right": (1, 0, 0), "left": (-1, 0, 0)}


def position(header: Header) -> tuple[str | None, str | None]:
    """Which end goes in first, and which side the patient lies on. Each is None unless it is stated."""
    end, side = header.word("patient orientation"), header.word("patient rotation")
    if end[:2] in _ENDS and end[2:] in _SIDES:
        return _ENDS[end[:2]], _SIDES[end[2:]]
    return end if end in _OUTWARD else None, side if side in _UPWARD else None


def stir_place(header: Header) -> Tensor | None:
    """The ``place`` of a scanner with STIR's axes, about the patient's origin. None without a stated position."""
    if header.number("gantry tilt angle (degrees)", 0.0):
        raise ValueError(
            "its gantry is tilted, and the format does not say which way; for an image along the gantry's axes, set "
            "'gantry tilt angle (degrees)' to 0"
        )
    if header.word("horizontal bed translation") == "continuous":
        raise ValueError("its bed moved during the scan, which is not modelled; have it binned for each bed position")
    if not any(stated := position(header)):
        return None
    outward, upward = _OUTWARD[stated[0] or "headin"], _UPWARD[stated[1] or "supine"]
    return place_at((0, 0, 0), (np.cross(upward, outward), upward, outward))
