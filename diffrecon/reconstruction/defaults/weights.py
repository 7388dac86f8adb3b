"""How strong a prior should be. The rule is that it pulls on a pixel about as hard as the noise does.

The forms follow from that rule. The factors in front are empirical, and ``dr.learning.tune`` refines them for one scan.
"""

import math

from diffrecon.reconstruction.defaults.levels import Levels

EDGE = 0.3  # of the image's level: differences between tissues are larger than this, and those from noise smaller
TRANSMISSION_EDGE = 0.05  # likewise; less, since in CT soft tissues differ by a few percent

_CT_VARIATION = 1.5  # standard deviations of the noise's pull, which so flattens most of the noise
_MRI_VARIATION = 0.25  # less, since k-space's median also holds signal and so overstates the noise
_ON_A_GRID, _ALONG_SHOTS = 0.42, 0.75  # for wavelets; shots crowd where the signal is, and the weights undo that
BLOCK, _SINGULAR = 8, 0.6  # pixels across a block of low rank, and the share of its noise's largest singular value
_TRANSMISSION = 0.36  # of the noise's pull, which a pixel's eight neighbours resist together
_IN_AIR = 1e-6  # a line integral, so that a scan of nothing has a mean too
_EMISSION = 0.03  # likewise; less, so that small hot regions keep their contrast
_NO_STATISTICS = 0.001  # of the sensitivity, for line integrals, whose values say nothing of their noise
_FEW_PAIRS = 2.4  # total variation has two or three pairs for each pixel, where Gibbs priors have four or thirteen
WAVELETS_FOR_COUNTS = 4  # times the pull: a detail keeps all of its noise that exceeds the threshold
_NEIGHBOURS_IN_3D = 3  # a voxel has 26 neighbours to a pixel's 8


def variation_weight(levels: Levels) -> float:
    """For ``LeastSquaresTV``."""
    factor = _MRI_VARIATION if levels.problem.y.is_complex() else _CT_VARIATION
    return factor * levels.noise * levels.column


def for_kspace(prior: str, levels: Levels) -> float:
    """A threshold in proportion to the noise of the weighted back-projection."""
    scan, problem = levels.scan, levels.problem
    if scan.geometry.trajectory is None or scan.weights is None:
        noise, factor = levels.noise * levels.column, _ON_A_GRID
    else:
        shots = scan.weights.square().mean() * math.prod(scan.geometry.shape[1:])
        noise, factor = levels.noise * math.sqrt(shots / math.prod(scan.grid.shape)), _ALONG_SHOTS
    if prior != "low-rank":
        return factor * noise
    frames, *image = problem.A.domain_shape
    return _SINGULAR * factor * noise * (math.sqrt(frames) + math.sqrt(math.prod(min(n, BLOCK) for n in image)))


def gaussian_pull(levels: Levels) -> float:
    """The slope of the penalty between two neighbours at an edge, beside a sum of squares."""
    return variation_weight(levels) / _FEW_PAIRS


def poisson_pull(levels: Levels) -> float:
    """Likewise, beside a Poisson likelihood."""
    scan, sensitivity = levels.scan, levels.sensitivity
    if scan.blank is not None:
        # The gradient's variance is the sum of counts times squared chord lengths. Rays through air do not count.
        depths = levels.lines.clamp_min(0) + _IN_AIR
        counts = levels.mean(depths * scan.data) / levels.mean(depths)
        return _TRANSMISSION * math.sqrt(counts * sensitivity * scan.grid.spacing[-1])
    if scan.modality == "ct":
        return _NO_STATISTICS * sensitivity
    # The gradient's relative noise is one over the root of a pixel's counts, and counts as at most one.
    return _EMISSION * sensitivity / math.sqrt(max(sensitivity * levels.image, 1))


def prior_weight(name: str, scale: float, pull: float, ndim: int) -> float:
    """A Gibbs potential's slope at an edge is about ``weight / scale``."""
    if name in ("total-variation", "tgv", "wavelet", "haar"):
        return _FEW_PAIRS * pull
    factors = {
        "relative-difference": 6,  # its slope at such an edge is a sixth or so of its weight
        "bowsher": 0.1 * scale,  # it is quadratic, so nothing but the guide limits its pull at an edge
    }
    return factors.get(name, scale) * pull / (1 if ndim == 2 else _NEIGHBOURS_IN_3D)
