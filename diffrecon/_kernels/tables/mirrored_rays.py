"""Rays in a square image that are mirror images of each other, as those of evenly spread views are."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.tables.rays_2d import Rays2D

#: A square has this many symmetries. Number ``4 t + 2 r + c`` transposes it, then flips its rows, then its columns.
MIRRORS = 8
_PLACE_BITS, _SLOPE_BITS = 16, 26  # binary places to which rays are compared while sorting; both fit one integer


@dataclass(frozen=True)
class MirroredRays:
    """Ray ``k`` is steep ray ``index[k] // MIRRORS`` of ``start`` and ``slope``, in mirror ``index[k] % MIRRORS``."""

    start: Tensor
    slope: Tensor
    index: Tensor

    @staticmethod
    def of(lines: Rays2D, tolerance: float) -> "MirroredRays | None":
        """From a table in float64. None if that would move a sample by more than ``tolerance`` times the side."""
        centre = (lines.shape[0] - 1) / 2
        middle = lines.start.numpy() + (lines.slope.numpy() - 1) * centre
        flips_columns = middle < 0
        mirror = 4 * ~lines.steep.numpy() + 2 * ((lines.slope.numpy() < 0) != flips_columns) + flips_columns
        middle = np.minimum(np.abs(middle), 4 * centre + 4)  # beyond which all rays miss the image
        slope = np.abs(lines.slope.numpy())

        keys = np.rint(middle * 2**_PLACE_BITS).astype(np.int64) << _SLOPE_BITS + 1
        keys += np.rint(slope * 2**_SLOPE_BITS).astype(np.int64)
        _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
        order = firsts.argsort()  # neighbouring rays stay neighbours
        firsts, kinds = firsts[order], order.argsort()[kinds]
        moves = np.abs(middle[firsts][kinds] - middle) + np.abs(slope[firsts][kinds] - slope) * centre
        if moves.max() > tolerance * lines.shape[0]:
            return None
        start = middle[firsts] + (1 - slope[firsts]) * centre
        return MirroredRays(*map(torch.from_numpy, (start, slope[firsts], (kinds * MIRRORS + mirror).astype(np.int32))))
