"""How far a solver should trust each of a scan's data."""

from dataclasses import replace

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide
from diffrecon.preprocessing import about_one, logged_counts, noise_weights, steadied
from diffrecon.scans import Scan
from diffrecon.solvers import HALF_A_COUNT, can_show_noise, typical_noise, without_left_out

_EVEN = 1.2  # a ratio of the largest weight to the least that makes no visible difference
_PHOTONS = 10.0  # on a typical ray, below which the logarithm's noise no longer tells the detector's gain


def weighted(scan: Scan) -> Scan:
    """With weights of about one in the object, so that a prior's weight means the same; or none, for even noise."""
    ndim, given = len(scan.geometry.shape), _given(scan)
    if scan.modality != "ct":
        return replace(scan, weights=None if given is None else about_one(given, scan.data.nan_to_num(0, 0, 0), ndim))
    if scan.blank is not None:
        lines, counts = _logged(scan)
        weights = noise_weights(lines, counts if given is None else counts * given, ndim)
    else:
        scan = scan if given is None else replace(scan, data=without_left_out(scan.data, given))
        weights = noise_weights(scan.data, given, ndim)
    return replace(scan, weights=None if weights.max() <= _EVEN * weights.min() else weights)


def in_photons(scan: Scan) -> Scan:
    """Counts that are scaled, ray by ray, to as many photons as would have their error.

    So a likelihood knows of the detector's gain, and does not fit the detail that pixels miss.
    """
    ndim, given = len(scan.geometry.shape), _given(scan)
    if scan.blank is None or (given is None and not can_show_noise(scan.geometry.shape)):
        return scan
    factors = 1 if given is None else given / given.max()
    if can_show_noise(scan.geometry.shape):
        lines, counts = _logged(scan)
        weights = noise_weights(lines, counts * factors, ndim)
        noise = typical_noise(lines, weights, ndim)
        found = safe_divide(weights, noise**2 * steadied(counts, ndim))
        is_whole = bool((scan.data == scan.data.round()).all())
        factors = torch.where((noise == 0) | (is_whole & (noise**-2 < _PHOTONS)), factors, found)
    background = None if scan.background is None else factors * scan.background.to(scan.data)
    blank = factors * scan.blank.to(scan.data)
    return replace(scan, data=factors * scan.data, blank=blank, background=background, weights=None)


def _given(scan: Scan) -> Tensor | None:
    if scan.weights is None:
        return None
    _checks.finite("the scan's weights", scan.weights)
    _checks.non_negative("the scan's weights", scan.weights, "they are inverse variances")
    if not scan.weights.any():
        raise ValueError("the scan's weights are all zero, which leaves no data; set them to None for even noise")
    return scan.weights.to(scan.data.real)


def _logged(scan: Scan) -> tuple[Tensor, Tensor]:
    """The line integrals of counts, and their inverse variances."""
    assert scan.blank is not None
    y, blank = scan.data.detach(), scan.blank.detach().to(scan.data)
    net = y if scan.background is None else y - scan.background.detach().to(y)
    lines = logged_counts(net, blank if scan.weights is None else blank * (scan.weights.to(y) > 0))
    return lines, net.clamp_min(HALF_A_COUNT) ** 2 / y.clamp_min(HALF_A_COUNT) * (blank > 0)
