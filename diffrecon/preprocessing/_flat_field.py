"""Flat and dark correction."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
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
    lines, made_up = line_integrals(counts - dark, working(mean("flats", flats) - dark))
    warn_of_made_up(made_up / lines.numel())
    return lines


def working(beam: Tensor) -> Tensor:
    """The open beam's readings, with NaN for the pixels that do not work."""
    alive = beam > _DEAD * beam.nanmedian().clamp_min(0)
    if alive.float().mean() < 0.5:
        raise ValueError("flats must be brighter than darks, got most pixels no brighter; are the two swapped?")
    return beam.where(alive, torch.nan)


def warn_of_made_up(share: float) -> None:
    if share > _HARMLESS:
        _checks.warn(f"{share:.1%} of the readings were dead or had no counts left, and were made up; expect streaks")


def line_integrals(signal: Tensor, beam: Tensor) -> tuple[Tensor, int]:
    """From readings without their dark current; and how many of them had to be made up."""
    integrals = (beam / signal).log()
    if integrals.detach().sum().isfinite():
        return integrals, 0
    good, alive = integrals.isfinite(), ~beam.isnan()
    filled, made_up = _interpolated(integrals, good), good.numel() - int(good.count_nonzero())
    empty = alive & (signal <= 0)
    if not empty.any() or not (starved := _starved(empty, good, filled)).any():
        return filled, made_up
    deepest = (beam / _least_reading(signal, good, beam)).log()
    return torch.where(starved, deepest.maximum(filled), filled), made_up


def _interpolated(values: Tensor, good: Tensor) -> Tensor:
    """Along the last axis where most of that line is good, and elsewhere along the axes before it."""
    values, good = values.where(good, 0), good.clone()
    for axis in range(-1, -values.ndim - 1, -1):
        lines, known = values.movedim(axis, -1), good.movedim(axis, -1)
        counts = known.sum(-1, keepdim=True, dtype=torch.int32)
        is_whole = 2 * counts >= known.shape[-1]
        usable = is_whole if axis == -1 and is_whole.any() else counts > 0
        _bridge(lines, ~known & usable)
        known |= usable
        if usable.all():
            break
    return values


def _bridge(lines: Tensor, gaps: Tensor) -> None:
    """Fill each gap between the values at its ends. Unlike ``fill_bins``, it spends nothing on the rest."""
    *line, place = gaps.nonzero(as_tuple=True)
    if not len(place):
        return
    is_first = (place == 0) | ~gaps[*line, place - 1]
    gap = is_first.cumsum(0) - 1
    left = place[is_first][gap] - 1
    right = left + gap.bincount()[gap] + 1
    left, right = left.where(left >= 0, right), right.where(right < lines.shape[-1], left)
    way = ((place - left) / (right - left).clamp_min(1)).to(lines.dtype)
    lines[*line, place] = lines[*line, left].lerp(lines[*line, right], way)


def _starved(empty: Tensor, good: Tensor, filled: Tensor) -> Tensor:
    """Which empty readings lie in the object's shadow, and are not faults of the detector."""
    in_shadow = filled > _SHADOW
    runs = torch.nn.functional.pad(empty, (_DROPOUT, _DROPOUT)).unfold(-1, _DROPOUT + 1, 1).all(-1)
    wide = runs.unfold(-1, _DROPOUT + 1, 1).any(-1)
    stuck = empty.all(0) if len(empty) > 1 else torch.zeros_like(empty)  # a shadow moves as the object turns
    return empty & good.any(-1, keepdim=True) & (in_shadow | (wide & ~stuck))


def _least_reading(signal: Tensor, good: Tensor, beam: Tensor) -> Tensor | float:
    if is_counted(beam):
        return HALF_A_COUNT
    return torch.where(good, signal, torch.inf).amin((0, -1), keepdim=True) / 2  # of each slice, whatever slab it is in


def is_counted(beam: Tensor) -> bool:
    return bool(beam.nanmedian() > _COUNTED)
