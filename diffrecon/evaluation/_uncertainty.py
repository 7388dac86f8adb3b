"""The noise of a region's value, from one scan."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, last, match, square
from diffrecon.operators import LinearOperator
from diffrecon.solvers import Problem, check_broadcast, count_sizes, pose


def _variance(problem: Problem, noise: Array | float | None) -> Tensor:
    if noise is not None:
        deviation = match(as_tensor("noise", noise), problem.y)
        check_broadcast("noise", deviation.shape, problem.y.shape)
        _checks.finite("noise", deviation)
        _checks.non_negative("noise", deviation, "it is a standard deviation")
        return deviation**2
    if (sizes := count_sizes(problem)) is None:
        raise ValueError("the data are not counts, so their noise is not known; pass noise=, its standard deviation")
    return problem.per_data(sizes) * problem.y


def region_deviation(
    solver: Callable[..., Tensor],
    y: Array,
    A: LinearOperator,
    region: Array,
    noise: Array | float | None = None,
    **arguments: Any,
) -> Tensor:
    """The standard deviation that the data's noise gives the mean of a region, for each scan and region.

    It differentiates that mean with respect to the data, and adds up each datum's share of the variance (Barrett,
    Wilson and Tsui, Phys. Med. Biol. 39, 833, 1994). That is exact for a linear solver, and close for one that is
    smooth on the scale of the noise. It says nothing of bias.

    Args:
        solver: Any solver, or a function that is called like one.
        y, A: The scan.
        region: A mask or weights ``(*regions, *image)``. A complex image counts by its magnitude.
        noise: The standard deviation of each datum, or of each part of a complex one. Counts need none.
        arguments: For the solver, such as ``background``.

    Returns:
        ``(*regions, *batch)``, in the image's units.

    Example:
        >>> y, A = torch.tensor([400.0, 900.0]), dr.MatrixOperator(torch.eye(2))
        >>> dr.evaluation.region_deviation(dr.MLEM(1), y, A, torch.eye(2))
        tensor([20., 30.])
    """
    problem = pose(y, A, arguments.get("background"))
    weights = match(as_tensor("region", region), problem.y)
    _checks.trailing_shape("region", weights, A.domain_shape)
    _checks.finite("region", weights)
    _checks.non_negative("region", weights, "pass a mask, or weights")
    totals = weights.sum(last(problem.ndim), keepdim=True)
    if not totals.all():
        raise ValueError("a region is empty; give each at least one pixel")
    variance = _variance(problem, noise).detach()

    with torch.inference_mode(False), torch.enable_grad():
        data = problem.y.detach().clone().requires_grad_()
        x = solver(data, A, **arguments)
        if not x.requires_grad:
            raise ValueError("this solver gives no gradient; reconstruct several draws of the noise instead")
        values = x.abs() if x.is_complex() else x
        means = [(values * mask).sum() for mask in (weights / totals).reshape(-1, *A.domain_shape)]
        slopes = (torch.autograd.grad(mean, data, retain_graph=True)[0] for mean in means)
        variances = torch.stack([problem.data_sum(square(slope) * variance) for slope in slopes])
    return variances.sqrt().reshape(weights.shape[: -problem.ndim] + variances.shape[1:])
