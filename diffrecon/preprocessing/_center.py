"""Finding the rotation axis."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry._base import view_angles

Floats = NDArray[np.float64]


def _view_at(sinogram: Floats, distances: Floats, count: int) -> Floats:
    """The view at distance zero, from a straight-line fit through the ``count`` nearest."""
    nearest = np.argsort(np.abs(distances))[:count]
    design = np.stack([np.ones(len(nearest)), distances[nearest]], 1)
    return np.tensordot(np.linalg.pinv(design)[0], sinogram[nearest], 1)


def _opposite_views(sinogram: Floats, angles: Floats) -> tuple[Floats, Floats]:
    """Views half a turn apart. A 180° scan has one such pair, where its two ends are extended to meet."""
    order = np.argsort(angles)
    sinogram, angles = sinogram[order], angles[order] - angles.min()
    step = angles[-1] / (len(angles) - 1)
    if angles[-1] < math.pi - max(3 * step, math.radians(5)):
        raise ValueError(f"angles must span about 180° or more, got {math.degrees(angles[-1]):.1f}°; give the centre")
    if angles[-1] > math.pi + 4 * step:
        count, targets = 2, np.linspace(0, angles[-1] - math.pi, min(90, int((angles[-1] - math.pi) / step)))
    else:
        count, targets = int(np.clip(math.radians(4) / step, 2, 16)), np.array([(angles[-1] - math.pi) / 2])
    first, second = (np.stack([_view_at(sinogram, angles - t - turn, count) for t in targets]) for turn in (0, math.pi))
    return first.reshape(-1, first.shape[-1]), second.reshape(-1, first.shape[-1])


def find_center(sinogram: Array, angles: int | Sequence[float] | Array) -> float:
    """The column index at which the rotation axis of a parallel-beam scan falls.

    Views half a turn apart mirror each other about the axis. They are compared only where they overlap, so the object
    may be wider than the detector. For ``ParallelBeam``, ``offset = (center - (bins - 1) / 2) * spacing``.

    Args:
        sinogram: Line integrals, ``(..., views, bins)``. Slices share one axis.
        angles: Radians spanning about 180° or more, or a count of even views over 180°.

    Example:
        >>> geometry = dr.ParallelBeam(180, 101, offset=3.0)
        >>> round(dr.find_center(dr.phantoms.dutta_2().project(geometry, dr.Grid((80, 80))), geometry.angles))
        53
    """
    data, radians = as_tensor("sinogram", sinogram).detach().cpu(), view_angles(angles, math.pi).detach().numpy()
    if data.ndim < 2 or data.shape[-2] != len(radians) or min(data.shape[-2:]) < 4:
        raise ValueError(f"sinogram must be (..., {len(radians)}, bins), at least 4 by 4, got {tuple(data.shape)}")
    bins = data.shape[-1]
    data = data.reshape(-1, *data.shape[-2:])
    data = data[torch.linspace(0, len(data) - 1, min(len(data), 16)).long()]
    _checks.finite("sinogram", data)
    views = _opposite_views(data.double().transpose(0, 1).numpy(), radians)
    p, q = (ndimage.gaussian_filter1d(v - v.mean(), 1.5, mode="nearest") for v in views)

    def overlap(a: Floats, b: Floats) -> Floats:
        """Entry k sums a[j] * b[k - j], which pairs the bins that an axis at k / 2 mirrors."""
        return signal.fftconvolve(a, b, axes=-1)

    ones = np.ones_like(p)
    count, total, power = overlap(ones, ones), overlap(p + q, ones), overlap(p * p + q * q, ones)
    variance = (power - total**2 / (2 * count)).sum(0)
    # Air mirrors air at any axis, so an overlap must hold some of the object.
    usable = (count[0] >= max(4, bins / 16)) & (variance > 0.01 * variance.max())
    if np.ptp(p, axis=-1).max() <= 1e-9 * np.abs(views[0]).max() or not usable.any():
        raise ValueError("sinogram must show an object, got constant views; give the centre")
    mismatch = (power - 2 * overlap(p, q)).sum(0) / np.maximum(variance, 1e-300)
    best = int(np.argmin(np.where(usable, mismatch, np.inf)))
    before, at, after = mismatch[best - 1 : best + 2]
    return float(best + np.clip((before - after) / max(2 * (before - 2 * at + after), 1e-300), -1, 1)) / 2
