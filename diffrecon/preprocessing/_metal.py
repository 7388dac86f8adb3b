"""Metal artefact reduction."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, max_pool2d

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor
from diffrecon.geometry import fill_bins
from diffrecon.operators import LinearOperator
from diffrecon.preprocessing._hardening import commonest
from diffrecon.solvers import FBP, has_formula

_DENSE = 4.5  # times the commonest material. Bone and teeth stay under four times water, and titanium is over eight
_OF_THE_PEAK = 0.1  # streaks between very dense parts reach this share of their value
_MARGIN = 2  # pixels around the metal, over which its edge is blurred
_AIR, _BONE = 0.5, 1.4  # times the commonest material: below and above these, the prior keeps what it sees
_THINNEST = 0.05  # of a usual line integral; it is added to the prior's, which vanish beside the object


def reduce_metal(lines: Array, A: LinearOperator, threshold: float | None = None) -> tuple[Tensor, Tensor]:
    """The line integrals without their metal, and an image of the metal alone: ``solver(cleaned, A) + metal``.

    Rays through metal are starved and hardened, so they are replaced by their neighbours. That is done on the ratio
    to the projections of a rough image, which keeps the edges of bone and air (Meyer et al., Med. Phys. 37, 5482,
    2010). Gradients reach the data, and take the metal's outline and the rough image as fixed.

    Args:
        lines: ``(..., *A.range_shape)``.
        A: A CT projector for which ``FBP`` has a formula, on a grid that holds the metal.
        threshold: The attenuation per mm above which a pixel is metal. By default 4.5 times that of the commonest
            material, and at least a tenth of the largest.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(90, 64), dr.Grid((64, 64)))
        >>> x = dr.phantoms.Phantom([dr.phantoms.Ellipse((0, 0), 25)], unit=1).rasterize(A.grid)
        >>> x[20:24, 30:34] = 20
        >>> cleaned, metal = dr.preprocessing.reduce_metal(A(x), A)
        >>> dr.FBP()(cleaned, A)[22, 32].round(), (metal[22, 32] / 10).round()
        (tensor(1.), tensor(2.))
    """
    lines = as_tensor("lines", lines)
    if not has_formula(A, lines):
        raise ValueError("metal is found with FBP, which has no formula for this scan")
    x, ndim = FBP()(lines, A), len(A.domain_shape)
    with torch.no_grad():
        levels = _each(x, ndim, commonest)
        least = _each(x, ndim, metal_threshold) if threshold is None else _checks.positive("threshold", threshold)
        if not (metal := x > least).any():
            return lines, torch.zeros_like(x)
        clear = A((around := _grown(metal, _MARGIN)).to(x)) <= 0
        projected = A(_prior(FBP()(fill_bins(lines, clear), A), levels, around))
        projected = projected + _THINNEST * projected.mean(-1, keepdim=True) + torch.finfo(x.dtype).tiny ** 0.5
    cleaned = torch.where(clear, lines, fill_bins(lines / projected, clear) * projected)
    return cleaned, (x - FBP()(cleaned, A)) * metal


def metal_threshold(x: Tensor) -> float:
    return max(_DENSE * commonest(x), _OF_THE_PEAK * float(x.max()))


def _each(x: Tensor, ndim: int, measure: Callable[[Tensor], float]) -> Tensor:
    shape = x.shape[:-ndim]
    return x.new_tensor([measure(one) for one in x.reshape(math.prod(shape), -1)]).view(*shape, *(1,) * ndim)


def _grown(mask: Tensor, pixels: int) -> Tensor:
    planes = mask.reshape(-1, *mask.shape[-2:]).float()
    return (max_pool2d(planes, 2 * pixels + 1, 1, pixels) > 0).view(mask.shape)


def _prior(rough: Tensor, levels: Tensor, metal: Tensor) -> Tensor:
    """Air, bone, and the commonest material for all between, which takes the streaks out."""
    smooth = avg_pool2d(rough.reshape(-1, *rough.shape[-2:]), 3, 1, 1).view(rough.shape)
    bone, air = smooth > _BONE * levels, smooth < _AIR * levels
    is_sharp = _grown(bone, 1) | (_grown(air, 1) & _grown(~air, 1))  # edges must project as the data's do
    return torch.where(is_sharp & ~metal, rough, levels * (~air | metal))
