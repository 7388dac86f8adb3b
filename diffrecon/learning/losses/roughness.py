"""Measuring a scan's noise by differences that leave little of the object."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from diffrecon._tensors import exact, last, safe_divide, square
from diffrecon.learning.losses.metric import has_views
from diffrecon.solvers import Problem, calm_size, local_mean, roughness, usual_size

_REACH = 5  # data that one value of the roughness spans
_READ = 15  # samples of k-space in such a sum, which then sees only the outer quarter of the field of view
_FEWEST = 100  # such values, which give a deviation to about 15%
_LEVELS, _AT_A_LEVEL = 16, 400  # sizes of data at which the noise is measured, and how many data each should have
_SMOOTHING = 0.6  # bins for each step that the outermost point takes from view to view; it then hardly moves the view


def shown_deviation(y: Tensor, stated: Tensor, problem: Problem) -> Tensor:
    """Each datum's deviation: the ``stated`` one times what the data show. NaN if a scan shows too little."""
    y, stated = torch.broadcast_tensors(y, stated)
    reach, ndim = _READ if y.is_complex() else _REACH, problem.data_ndim
    if y.shape[-1] < reach:
        return torch.full_like(stated, torch.nan)
    whole = (stated > 0).unfold(-1, reach, 1).all(-1)  # the runs that take in no gap
    if y.is_complex():
        factor = _in_k_space(safe_divide(y, stated), whole, ndim)
    else:
        factor = _by_size(y, stated, functional.pad(whole, (reach // 2,) * 2), problem)
    return stated * torch.where(whole.sum(last(ndim), keepdim=True) >= _FEWEST, factor, torch.nan)


def _in_k_space(y: Tensor, counted: Tensor, ndim: int) -> Tensor:
    """Alternating sums along the readout leave what lies at the very edges of the field of view, which is air."""
    window = torch.hann_window(_READ + 2, periodic=False, dtype=y.real.dtype, device=y.device)[1:-1]
    window[::2] *= -1
    rough = (y.unfold(-1, _READ, 1) * (window / window.norm())).sum(-1)
    return sum(square(calm_size(part.abs(), counted, ndim)) for part in (rough.real, rough.imag)) ** 0.5


def _by_size(y: Tensor, stated: Tensor, counted: Tensor, problem: Problem) -> Tensor:
    """Noise follows the data's size, so it is measured at several. The object can only add to a roughness."""
    ndim, axes = problem.data_ndim, last(problem.data_ndim)
    kinds = [roughness(y)]
    if has_views(problem.A) and y.shape[-ndim] >= _REACH:
        kinds.append(_from_view_to_view(y, ndim))
    kinds = [safe_divide(rough, stated) for rough in kinds]

    levels = min(max(math.prod(y.shape[-ndim:]) // _AT_A_LEVEL, 1), _LEVELS)
    size = safe_divide(local_mean(y * (stated > 0), ndim), local_mean((stated > 0).to(y), ndim))
    size = size - size.amin(axes, keepdim=True)
    place = (levels - 1) * safe_divide(size, size.amax(axes, keepdim=True))
    factor = torch.zeros_like(y)
    for level in range(levels):
        nearness = (1 - (place - level).abs()).clamp_min(0)
        sizes = torch.stack([usual_size(rough, nearness * counted, ndim) for rough in kinds])
        factor += nearness * problem.per_data(sizes.amin(0))
    return factor


def _from_view_to_view(y: Tensor, ndim: int) -> Tensor:
    """What is smooth along the detector changes slowly with the angle, however sharp the object is."""
    views, bins = y.shape[-ndim], y.shape[-1]
    places = torch.arange(bins, device=y.device, dtype=y.dtype)
    reach = _SMOOTHING * max(math.pi * bins / (2 * views), 1)
    window = torch.exp(-(((places - places[:, None]) / reach) ** 2) / 2)
    window = window * (window > torch.finfo(torch.float32).eps)  # subnormal numbers are slow
    with exact(y):
        return roughness(y.movedim(-ndim, -1)).movedim(-1, -ndim) @ (window / window.norm(dim=0))
