"""Sampling masks."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Seed, generator
from diffrecon.geometry import Grid, from_middle


def _middle(count: int, calibration: int) -> Tensor:
    calibration = _checks.integer("calibration", calibration, 0)
    return (from_middle(count) >= -(calibration // 2)) & (from_middle(count) < calibration - calibration // 2)


def regular_mask(shape: Sequence[int], acceleration: int, calibration: int = 24) -> Tensor:
    """A mask of every ``acceleration``-th line along y, and of the middle ones.

    Args:
        shape: That of the grid, and of the mask.
        acceleration: The step from line to line outside the middle.
        calibration: The width, in samples, of the fully sampled middle.

    Example:
        >>> dr.mri.regular_mask((8, 4), 4, calibration=2)[:, 0].int()
        tensor([1, 0, 0, 1, 1, 0, 0, 0], dtype=torch.int32)
    """
    lines = Grid(shape).shape[-2]
    kept = (from_middle(lines) % _checks.integer("acceleration", acceleration) == 0) | _middle(lines, calibration)
    return kept[:, None].expand(*shape).clone()


def _budget(fixed: Tensor, acceleration: float) -> int:
    count = round(fixed.numel() / _checks.number("acceleration", acceleration, 1, closed=True))
    if count < fixed.sum():
        raise ValueError(
            f"acceleration={acceleration:g} leaves {count} samples, fewer than the centre's {int(fixed.sum())}; lower "
            "calibration"
        )
    return count


def random_mask(shape: Sequence[int], acceleration: float, calibration: int = 24, seed: Seed = None) -> Tensor:
    """A mask of the middle lines and of random others. In 3D, lines are drawn over z and y.

    Args:
        shape: That of the grid, and of the mask.
        acceleration: One line in this many is taken, the middle ones included.
        calibration: The width, in samples, of the fully sampled middle.
        seed: An integer or a ``torch.Generator``. None draws from torch's global one.

    Example:
        >>> dr.mri.random_mask((128, 128), 4, calibration=8, seed=0).float().mean()
        tensor(0.2500)
    """
    *planes, lines, _ = Grid(shape).shape
    fixed = _middle(lines, calibration) & (_middle(planes[0], calibration)[:, None] if planes else True)
    priority = torch.rand(fixed.shape, generator=generator(seed), device="cpu") + fixed
    kept = priority.flatten().argsort(descending=True).argsort().view(fixed.shape) < _budget(fixed, acceleration)
    return kept[..., None].expand(*shape).clone()


def poisson_disc_mask(shape: Sequence[int], acceleration: float, calibration: int = 24, seed: Seed = None) -> Tensor:
    """A mask of random samples that keep a distance from each other, which grows outward.

    In 3D they are lines along x, drawn over z and y.

    Args:
        shape: That of the grid, and of the mask.
        acceleration: One sample in this many is taken, the middle ones included.
        calibration: The width, in samples, of the fully sampled middle.
        seed: An integer or a ``torch.Generator``. None draws from torch's global one.

    Example:
        >>> dr.mri.poisson_disc_mask((64, 64), 4, calibration=12, seed=0).float().mean()
        tensor(0.2500)
    """
    rows, columns = Grid(shape).shape[:2]
    fixed = _middle(rows, calibration)[:, None] & _middle(columns, calibration)
    wanted, random = _budget(fixed, acceleration), generator(seed)
    order = torch.randperm(rows * columns, generator=random, device="cpu").tolist()
    spread = (0.4 + 2 * torch.hypot(from_middle(rows)[:, None] / rows, from_middle(columns) / columns)).numpy()
    # Each pass throws darts with smaller discs than the last, until there are enough.
    mask, row, column = fixed.numpy().copy(), np.arange(rows)[:, None], np.arange(columns)
    nearest, size, count = np.full((rows, columns), np.inf), math.sqrt(acceleration), int(fixed.sum())
    reach = math.ceil(size * spread.max())
    while count < wanted:
        for i, j in (divmod(k, columns) for k in order):
            if count < wanted and not mask[i, j] and nearest[i, j] >= size * spread[i, j]:
                a, b = slice(max(i - reach, 0), i + reach + 1), slice(max(j - reach, 0), j + reach + 1)
                nearest[a, b] = np.minimum(nearest[a, b], np.hypot(row[a] - i, column[b] - j))
                mask[i, j], count = True, count + 1
        size *= 0.95
    kept = torch.from_numpy(mask)
    return kept if len(shape) == 2 else kept[..., None].expand(*shape).clone()
