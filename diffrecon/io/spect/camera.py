"""What the readers of SPECT projections share."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass
class CameraViews:
    """What a file says. ``known`` holds further fields of the scan."""

    data: Tensor
    angles: Any
    spacing: Any
    radius: Any | None
    known: dict[str, Any]


def recentred(frames: Tensor, offsets: Tensor) -> Tensor:
    """``(views, rows, bins)``, moved so that the axis, which lay ``offsets`` bins right of the middle, lies in it."""
    bins, moved = frames.shape[-1], frames.clone()
    for offset in offsets[offsets != 0].unique().tolist():
        if abs(offset) > bins / 2:
            raise ValueError(f"its centre of rotation must lie on the detector, got {offset:.3g} bins off its middle")
        margin, whole = bins + 1, math.floor(offset)
        padded = torch.nn.functional.pad(frames[offsets == offset], (margin, margin))
        left, right = (padded[..., margin + whole + k :][..., :bins] for k in (0, 1))
        moved[offsets == offset] = left.lerp(right, offset - whole)
    return moved
