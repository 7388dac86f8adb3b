"""Flat and dark correction."""

import warnings

from torch import Tensor

from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry._rebin import fill_bins


def flat_field(counts: Array, flats: Array, darks: Array | None = None) -> Tensor:
    """Line integrals ``-log((counts - dark) / (flat - dark))``.

    Dead pixels, and readings that are not finite or not above the dark level, are interpolated from their neighbours
    in the row, with a warning.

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
    beam = mean("flats", flats) - dark
    alive = beam > 1e-3 * beam.nanmedian().clamp_min(0)
    if alive.float().mean() < 0.5:
        raise ValueError("flats must be brighter than darks, got most pixels no brighter; are the two swapped?")
    integrals = (beam / (counts - dark)).log()
    good = alive & integrals.isfinite()
    if bad := int((~good).sum()):
        warnings.warn(f"interpolated {bad} readings that were dead or not above the dark level", stacklevel=2)
        return fill_bins(integrals, good)
    return integrals


def logged_counts(counts: Tensor, blank: Tensor) -> Tensor:
    """Line integrals from counts and the open beam's. An empty bin counts as half a photon."""
    return (blank.to(counts).clamp_min(0.5) / counts.clamp_min(0.5)).log()
