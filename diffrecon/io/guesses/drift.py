"""How the beam's intensity changed during a scan, as the air beside the object shows it, or else the flats."""

import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.chunks import split_views
from diffrecon.io.ct.exposures import PIECE, Exposures
from diffrecon.io.ct.projections import Projections

_BLOCKS = 64  # into which a view's bins are averaged. The outer two at each side are its margins
_FEWEST_BINS, _FEWEST_VIEWS = 32, 8
_LEVEL = 0.01  # of the object's depth, by which a margin's two blocks may differ
_NEAR, _DIMMEST = 0.95, 0.5  # of the flats. Margins that are never so bright must be quite flat, or lie in the object
_FLAT = 0.002  # of their line integral; those in a cylinder four times as wide as the detector slope by that much
_OFF = 0.2  # of the usual brightness. A blank frame that is darker, from one view to the next, had no beam
_SLIGHT = 0.003  # of the object's depth; a smaller drift changes the image by under 0.2%
_LESS_STEADY = 1.5  # times the change of the views' sums. A correction that causes more took the object for air
_DROPPED = 2  # empty frames in a row, across which the views beside them can stand in


def profiles_of(exposures: Exposures, rows: slice) -> Tensor:
    """``(views, blocks)``: the transmission in these rows. A lost frame has NaN, and several in a row are refused."""
    shape, parts, empty = exposures.data.shape, [], []
    height = len(range(shape[1])[rows]) if len(shape) > 2 else 1
    for views in split_views((shape[0], height, shape[-1]), 16 * PIECE):
        for _, signal, beam in exposures.pieces(views, rows):
            assert beam is not None
            frames = signal.reshape(len(signal), -1, shape[-1])
            alive = frames > 0  # a dead row would pass for a dimmer beam
            ratio = (frames.where(alive, torch.nan) / beam.expand_as(signal).reshape(frames.shape)).nanmean(1)
            blocks = ratio.tensor_split(max(min(_BLOCKS, shape[-1] // 2), 1), 1)
            parts.append(torch.stack([block.nanmean(1) for block in blocks], 1))
            empty.append(~alive.flatten(1).any(1))
    profiles = torch.cat(parts)
    _check_recorded(lost := torch.cat(empty) | _without_beam(profiles))
    return profiles.where(~lost[:, None], torch.nan)


def _without_beam(profiles: Tensor) -> Tensor:
    brightest, darkest = profiles.nan_to_num(0).amax(1), profiles.nan_to_num(torch.inf).amin(1)
    before, after = brightest[:-1], brightest[1:]
    is_sudden = (before.minimum(after) < _OFF * before.maximum(after)).any()
    return is_sudden & (brightest < _OFF * brightest.max()) & (darkest > brightest / 2)


def _check_recorded(empty: Tensor) -> None:
    if len(empty) > _DROPPED and (runs := empty.unfold(0, _DROPPED + 1, 1).all(1)).any():
        raise ValueError(
            f"{int(empty.sum())} of its {len(empty)} frames are empty, from number {int(runs.byte().argmax())} on, as "
            "when the beam, the scan or its copy broke off"
        )


def gains_from_air(profiles: Tensor) -> Tensor | None:
    """None if there is no air in sight, and ones if the beam was steady."""
    if len(profiles) < _FEWEST_VIEWS or profiles.shape[1] < _FEWEST_BINS // 2:
        return None
    lines = -profiles.clamp_min(0).log().nan_to_num(torch.nan, torch.nan, torch.nan)
    outer, inner = lines[:, [0, -1]], lines[:, [1, -2]]
    depth = (lines.nan_to_num(-torch.inf).amax(1) - lines.nan_to_num(torch.inf).amin(1)).nanmedian()
    noise = (inner - outer).diff(dim=0).abs().nanmedian(0).values  # about one deviation of that difference
    is_level = (inner - outer).abs() <= _LEVEL * depth + 4 * noise
    offsets = ((inner + outer) / 2).where(is_level, torch.inf).amin(1)
    shows_air = offsets.isfinite()
    if shows_air.float().mean() < 0.5 or offsets.min() > -np.log(_DIMMEST):
        return None
    slopes = (inner - outer).where(is_level, torch.nan).nanmean(0).abs() - 3 * noise / shows_air.sum().sqrt()
    if offsets.min() > -np.log(_NEAR) and not (slopes <= _FLAT * offsets.min()).any():
        return None
    offsets = torch.from_numpy(np.interp(range(len(lines)), shows_air.nonzero()[:, 0], offsets[shows_air])).float()
    if offsets.square().mean().sqrt() <= (2 * noise.nan_to_num(torch.inf).min()).maximum(_SLIGHT * depth):
        return torch.ones_like(offsets)
    sums = lines.nanmean(1)
    before, after = (_spread(values) for values in (sums, sums - offsets))
    return None if after > _LESS_STEADY * before + noise.nan_to_num(0).max() else (-offsets).exp()


def _spread(values: Tensor) -> Tensor:
    return (values - values.nanmean()).square().nanmean().sqrt()


def gains_from_flats(raw: Projections, exposures: Exposures, rows: slice) -> Tensor | None:
    """Between flats that were taken at several times, the beam is taken to change evenly."""
    if raw.flats is None or raw.flat_times is None or len(set(raw.flat_times)) < 2:
        return None
    levels = profiles_of(Exposures(raw.flats, exposures.beam, exposures.dark), rows).nanmean(1).nan_to_num(1).numpy()
    times, group = np.unique(raw.flat_times, return_inverse=True)
    means = np.bincount(group, levels) / np.bincount(group)
    return torch.from_numpy(np.interp(np.arange(raw.data.shape[0]) + 0.5, times, means)).float()
