"""What the readers of SPECT projections share."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from diffrecon.geometry import Photopeak


@dataclass
class CameraViews:
    """What a file says. ``known`` holds further fields of the scan."""

    data: Tensor
    angles: Any
    spacing: Any
    radius: Any | None
    known: dict[str, Any]
    peaks: list[Photopeak] | None = None


def recentred(frames: Tensor, offsets: Tensor, axis: int = -1) -> Tensor:
    """``(views, rows, bins)``, moved so that what lay ``offsets`` pixels beyond the middle of an axis lies in it."""
    frames = frames.movedim(axis, -1)
    beyond = "constant" if axis == -1 else "replicate"  # a patient goes on along the axis
    size, moved = frames.shape[-1], frames.clone()
    for offset in offsets[offsets != 0].unique().tolist():
        if abs(offset) > size / 2:
            raise ValueError(f"its centre of rotation must lie on the detector, got {offset:.3g} pixels off its middle")
        margin, whole = size + 1, math.floor(offset)
        padded = torch.nn.functional.pad(frames[offsets == offset], (margin, margin), beyond)
        left, right = (padded[..., margin + whole + k :][..., :size] for k in (0, 1))
        moved[offsets == offset] = left.lerp(right, offset - whole)
    return moved.movedim(-1, axis)
