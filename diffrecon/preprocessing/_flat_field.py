"""Flat and dark correction."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import fill_bins
from diffrecon.solvers import HALF_A_COUNT

_DEAD = 1e-3  # of the open beam's median; a pixel that sees less of it does not work
_COUNTED = 20  # an open beam that reads more is in counts, and not scaled to one
_SHADOW = 3.0  # a line integral from which a neighbour's empty reading is the object's doing: 5% get through
_DROPOUT = 3  # bins in a row that may fail together; a wider empty run is a shadow
_HARMLESS = 0.01  # of the readings; so few leave no trace once they are filled in


def flat_field(counts: Array, flats: Array, darks: Array | None = None) -> Tensor:
    """Line integrals ``-log((counts - dark) / (flat - dark))``.

    Dead pixels and readings that are not finite are interpolated: along their row, or if that is dead too, from the
    rows or views beside it. A ray that the object starved of all counts gets half a count.
    It warns if the two make up over 1% of the readings.

    Args:
        counts: Projections, ``(views, ..., bins)``.
        flats: One or more frames without the object, which are averaged.
        darks: One or more frames without the beam.

    Example:
        >>> dr.preprocessing.flat_field(torch.tensor([[60.0, 110.0]]), torch.full((2,), 110.0), torch.full((2,), 10.0))
        tensor([[0.6931, 0.0000]])
    """
    counts = as_tensor("counts", counts)

    def mean(name: str, frames: Array) -> Tensor:
        frames = as_tensor(name, frames).to(counts)
        if counts.shape[1:] not in (frames.shape, frames.shape[1:]) or frames.numel() == 0:
            raise ValueError(f"{name} must be frames of shape {tuple(counts.shape[1:])}, got {tuple(frames.shape)}")
        return frames.reshape(-1, *counts.shape[1:]).nanmean(0)

    dark = counts.new_zeros(()) if darks is None else mean("darks", darks)
    beam, signal = mean("flats", flats) - dark, counts - dark
    alive = beam > _DEAD * beam.nanmedian().clamp_min(0)
    if alive.float().mean() < 0.5:
        raise ValueError("flats must be brighter than darks, got most pixels no brighter; are the two swapped?")
    integrals = (beam / signal).log()
    good = alive & integrals.isfinite()
    if good.all():
        return integrals
    filled = _interpolated(integrals, good)
    starved = _starved(alive & (signal <= 0), good, filled)
    if (share := float((~good).float().mean())) > _HARMLESS:
        _checks.warn(f"{share:.1%} of the readings were dead or had no counts left, and were made up; expect streaks")
    if not starved.any():
        return filled
    deepest = (beam / _least_reading(signal, good, beam)).log()
    return torch.where(starved, deepest.maximum(filled), filled)


def _interpolated(values: Tensor, good: Tensor) -> Tensor:
    """Along the last axis where most of that line is good, and elsewhere along the axes before it."""
    for axis in range(-1, -values.ndim - 1, -1):
        known = good.movedim(axis, -1)
        share = known.float().mean(-1, keepdim=True)
        usable = share >= 0.5 if axis == -1 and (share >= 0.5).any() else share > 0
        values = fill_bins(values.movedim(axis, -1), known).movedim(-1, axis)
        good = (known | usable).movedim(-1, axis)
        if good.all():
            break
    return values


def _starved(empty: Tensor, good: Tensor, filled: Tensor) -> Tensor:
    """Which empty readings lie in the object's shadow, and are not faults of the detector."""
    in_shadow = filled > _SHADOW
    runs = torch.nn.functional.pad(empty, (_DROPOUT, _DROPOUT)).unfold(-1, _DROPOUT + 1, 1).all(-1)
    wide = runs.unfold(-1, _DROPOUT + 1, 1).any(-1)
    stuck = empty.all(0) if len(empty) > 1 else torch.zeros_like(empty)  # a shadow moves as the object turns
    return empty & good.any(-1, keepdim=True) & (in_shadow | (wide & ~stuck))


def _least_reading(signal: Tensor, good: Tensor, beam: Tensor) -> Tensor | float:
    if beam.nanmedian() > _COUNTED:
        return HALF_A_COUNT
    return torch.where(good, signal, beam).amin((0, -1), keepdim=True) / 2  # of each slice, whatever slab it is in
