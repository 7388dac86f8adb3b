"""Gradient delays of radial scans, from where the spokes cross (Rosenzweig et al., Magn. Reson. Med. 81, 1898, 2019).

A spoke along ``n`` is moved by ``S n``, with a symmetric ``S``. At a crossing, two spokes hold the same values.
"""

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

_HALF = 12  # samples on each side of the middle that are interpolated; delays reach a few
_STRAIGHT = 0.02  # of a step, by which a spoke may miss its even line through the middle
_FEWEST, _MOST = 6, 96  # spokes
_ACROSS = 0.7  # the largest cosine between two spokes whose crossing is sharp
_BETTER = 0.5  # of the mismatch at the crossings, to which real delays must lower it
_SLIGHT = 0.02  # samples, which leave no trace


def spokes_of(k: Tensor) -> tuple[Tensor, Tensor] | None:
    """Each shot's step and the sample at which it passes the middle, if all are even, straight lines through it."""
    if k.shape[1] <= 2 * _HALF:
        return None
    k = k.double()
    steps = (k[:, -1] - k[:, 0]) / (k.shape[1] - 1)
    middles = -(k[:, 0] * steps).sum(-1) / steps.square().sum(-1)
    lines = (torch.arange(k.shape[1]) - middles[:, None])[..., None] * steps[:, None]
    is_straight = ((k - lines).norm(dim=-1) < _STRAIGHT * steps.norm(dim=-1, keepdim=True)).all()
    has_room = middles.min() >= _HALF and middles.max() <= k.shape[1] - 1 - _HALF
    return (steps, middles) if is_straight and has_room else None


def delays(y: Tensor, steps: Tensor, middles: Tensor) -> Tensor | None:
    """``S`` in samples, from one image's ``(coils, spokes, samples)``; or None if the spokes agree without it."""
    if len(steps) < _FEWEST:
        return None
    some = torch.linspace(0, len(steps) - 1, min(len(steps), _MOST)).round().long()
    ways, nearest = (steps / steps.norm(dim=1, keepdim=True))[some].numpy(), middles[some].round().long()
    offsets, beside = np.arange(-_HALF, _HALF + 1), (middles[some] - nearest).numpy()
    values = y[:, some[:, None], nearest[:, None] + torch.from_numpy(offsets)].numpy().astype(complex)
    values /= np.abs(values).max() or 1
    pairs = list(itertools.combinations_with_replacement(range(ways.shape[1]), 2))
    partner = np.abs(ways @ ways.T).argmin(1)
    first = np.flatnonzero(np.abs((ways * ways[partner]).sum(1)) < _ACROSS)
    if len(first) < _FEWEST:
        return None

    def matrix(entries: Any) -> Any:
        S = np.zeros((ways.shape[1],) * 2)
        for (a, b), entry in zip(pairs, entries):
            S[a, b] = S[b, a] = entry
        return S

    def at(spokes: Any, along: Any) -> Any:
        apart = (along + beside[spokes])[:, None] - offsets
        return (values[:, spokes] * np.sinc(apart) * np.sinc(apart / (_HALF + 1)) ** 2).sum(-1)

    def mismatch(entries: Any) -> Any:
        u, v = ways[first], ways[partner[first]]
        gap, cosine = (v - u) @ matrix(entries), (u * v).sum(1)
        along_u, along_v = (gap * u).sum(1), (gap * v).sum(1)  # which give the two lines' nearest points
        s, t = (along_u - cosine * along_v) / (1 - cosine**2), (cosine * along_u - along_v) / (1 - cosine**2)
        return (at(first, s) - at(partner[first], t)).ravel().view(float)

    # Each echo lies where its spoke is nearest to the peak of k-space, which starts the search.
    power = np.square(np.abs(values)).sum(0) ** 2
    echoes = power @ offsets / power.sum(1).clip(1e-300) - beside
    terms = np.column_stack([*(-ways[:, a] * ways[:, b] * (1 + (a != b)) for a, b in pairs), ways])
    found = np.linalg.lstsq(terms, echoes, 1e-3)[0][: len(pairs)]
    if ways.shape[1] == 2:  # in space, delayed spokes pass each other by
        from scipy.optimize import least_squares

        found = least_squares(mismatch, found).x
    is_real = np.linalg.norm(mismatch(found)) < _BETTER * np.linalg.norm(mismatch(0 * found))
    return torch.from_numpy(matrix(found)) if is_real and _SLIGHT < np.abs(found).max() < _HALF / 2 else None
