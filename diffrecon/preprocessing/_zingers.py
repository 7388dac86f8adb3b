"""Zingers: stray photons that hit the camera itself, and make a few pixels of one frame bright."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from diffrecon.preprocessing._flat_field import is_counted

REACH = 2  # pixels around a speck with which it is compared
_ABOVE, _FAINTEST = 1.1, 0.01  # times its surroundings, and of the open beam; a weaker one leaves no visible streak
_DEVIATIONS = 6  # of the noise
_IMPOSSIBLE = 1.5  # times the open beam, which not even the fringes of phase contrast reach at a single pixel
_STRETCHES = 32  # into which a row is cut; a detail of the object moves by less than one from view to view


def remove_zingers(signal: Tensor, beam: Tensor) -> int:
    """Give each its neighbours' median, in place, and count them. ``signal`` is ``(views, rows, bins)``."""
    beam, has_rows = beam.expand_as(signal), signal.shape[1] > REACH
    if not has_rows:  # then the views stand in for the rows
        signal, beam = signal.transpose(0, 1), beam.transpose(0, 1)
    if min(signal.shape[1:]) <= REACH:
        return 0
    ratio = signal / beam
    found = _standing_out(ratio, beam)
    patches, own = _patches(ratio, found), ratio[found]
    is_speck = own > _ceiling(patches)
    if has_rows:
        is_speck &= (own > _IMPOSSIBLE) | ~_lasts(signal.shape, found, is_speck)
    else:  # a sinogram does not tell a zinger from a slit, unless it is brighter than air
        is_speck &= own > _ABOVE
    (view, row, column), patches = (index[is_speck] for index in found), patches[is_speck]
    speck, down, along = (patches > _ceiling(patches)[:, None, None]).nonzero(as_tuple=True)
    pixels = view[speck], row[speck] + down - REACH, column[speck] + along - REACH
    signal[pixels] = beam[pixels] * _usual(patches)[speck]
    return len(patches)


def _standing_out(ratio: Tensor, beam: Tensor) -> tuple[Tensor, ...]:
    """A quick test, along the rows only, which leaves few pixels for the thorough one."""
    beside = torch.empty_like(ratio)
    beside[..., REACH:], beside[..., :REACH] = ratio[..., :-REACH], 0
    torch.maximum(beside[..., :-REACH], ratio[..., REACH:], out=beside[..., :-REACH])
    found = (ratio > beside.mul_(_ABOVE).add_(_FAINTEST)).nonzero(as_tuple=True)
    if not len(found[0]) or not is_counted(beam[found]):
        return found
    counts, usual = ratio[found] * beam[found], (beside[found] * beam[found] / _ABOVE).clamp_min(0)
    is_beyond_chance = counts > usual + _DEVIATIONS * (usual + 1).sqrt()
    return tuple(index[is_beyond_chance] for index in found)


def _patches(frames: Tensor, found: tuple[Tensor, ...]) -> Tensor:
    """The pixels around each of these, with NaN beyond the frame."""
    (view, row, column), steps = found, torch.arange(-REACH, REACH + 1, device=frames.device)
    rows, columns = (row[:, None] + steps)[:, :, None], (column[:, None] + steps)[:, None]
    held_rows, held_columns = rows.clamp(0, frames.shape[1] - 1), columns.clamp(0, frames.shape[2] - 1)
    values = frames[view[:, None, None], held_rows, held_columns]
    return values.where((rows == held_rows) & (columns == held_columns), torch.nan)


def _usual(patches: Tensor) -> Tensor:
    """The median of the nearest pixels, unless most of those are the zinger too."""
    nearest = patches[:, 1:-1, 1:-1].flatten(1).nanmedian(1).values
    return nearest.where(nearest <= _ceiling(patches), patches.flatten(1).nanmedian(1).values)


def _ceiling(patches: Tensor) -> Tensor:
    """What the middle of each patch may read. A bright line of the object reaches the rim, and a zinger does not."""
    rim = patches.nan_to_num(0)
    rim[:, 1:-1, 1:-1] = 0
    highest = rim.amax((1, 2))
    down, along = (patches.diff(dim=axis).abs().flatten(1).nanmedian(1).values for axis in (1, 2))
    noise = down.minimum(along)  # an edge is smooth one way
    return (_ABOVE * highest).maximum(highest + (_DEVIATIONS - 1) * noise)


def _lasts(shape: torch.Size, found: tuple[Tensor, ...], is_speck: Tensor) -> Tensor:
    """Whether the views on both sides have a speck nearby too, as they do of a pore."""
    (view, row, column), last = found, shape[0] - 1
    if not last:
        return torch.zeros_like(is_speck)
    stretch = column // max(shape[2] // _STRETCHES, 2 * REACH)
    specks = torch.zeros(*shape[:2], 2 * _STRETCHES, device=view.device)
    specks[view[is_speck], row[is_speck], stretch[is_speck]] = 1
    near = max_pool2d(specks, 3, 1, 1) > 0
    return near[(view - 1).abs(), row, stretch] & near[last - (last - view - 1).abs(), row, stretch]


def calm_mean(frames: Tensor) -> Tensor:
    """The mean of flats or of darks, without the readings that are far above their pixel's others."""
    if len(frames) < 2:
        return frames[0]
    levels = frames.flatten(1).nanmean(1)
    rises = (levels - levels.nanmean()).view(-1, *(1,) * (frames.ndim - 1))  # as the beam fades
    usual = (frames - rises).nanmedian(0).values + rises
    excess = frames - usual
    # The median of two is one of them, which halves the mean distance from it.
    noise = 2 * excess.abs().nanmean()
    is_zinger = excess > ((_ABOVE - 1) * usual.abs()).clamp_min(_DEVIATIONS * noise)
    return frames.where(~is_zinger, usual).nanmean(0)
