"""How far each line integral can be trusted."""

from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, last, safe_divide
from diffrecon.solvers import can_show_noise, likely_weights, local_mean, without_left_out

# The logarithm of few counts is too large on average, and weighing it by those same counts makes it too small. With
# this power of a ray's own counts, and the rest from its neighbours', the two cancel.
_OWN = 0.44


def noise_weights(lines: Array, counts: Array | None = None, ndim: int = 2) -> Tensor:
    """The inverse variances of CT's line integrals, for a solver's ``weights=``.

    A typical ray through the object has the weight one. Rays whose noise is less than the error of a model of pixels
    all have about the same.

    Args:
        lines: Line integrals, ``(..., views, ..., bins)``. Each scan of a batch is judged by itself.
        counts: Those whose logarithm they are, in any unit; a zero leaves its datum out. Without them, it measures
            how the noise grows with the line integral, which takes 2,000 data.
        ndim: How many trailing axes make one scan: 3 for a cone beam.

    Example:
        >>> weights = dr.preprocessing.noise_weights(torch.ones(3, 4), counts=torch.full((3, 4), 500.0))
        >>> weights[0].round(decimals=3)
        tensor([1., 1., 1., 1.])
    """
    lines = as_tensor("lines", lines).detach()
    ndim, weights = _checks.integer("ndim", ndim, 1, lines.ndim), None
    if lines.is_complex():
        raise ValueError("lines must be real line integrals, got complex data")
    if counts is not None:
        counts = as_tensor("counts", counts).to(lines)
        _checks.broadcasts("counts", counts, lines.shape)
        _checks.finite("counts", counts)
        _checks.non_negative("counts", counts, "clip them at zero")
        lines, weights = without_left_out(lines, counts), steadied(counts.expand_as(lines), ndim)
    _checks.finite("lines", lines)
    if can_show_noise(lines.shape[-ndim:]):
        weights = likely_weights(lines, ndim, weights)
    return lines.new_ones(lines.shape) if weights is None else about_one(weights, lines, ndim)


def steadied(counts: Tensor, ndim: int) -> Tensor:
    """Partly replaced by their neighbours' mean. Zeros stay, and each view keeps its own dose."""
    relative = safe_divide(counts, counts.mean(last(ndim - 1), keepdim=True)) if ndim > 1 else counts
    around = safe_divide(local_mean(relative, ndim), local_mean(relative.sign(), ndim))
    return counts * safe_divide(around, relative) ** (1 - _OWN)


def about_one(weights: Tensor, y: Tensor, ndim: int) -> Tensor:
    """The weights over their geometric mean, in which each datum counts by its size."""
    share = y.detach().abs() * (weights > 0)
    logs = share * weights.detach().where(weights > 0, 1).log()
    return weights / safe_divide(logs.sum(last(ndim), keepdim=True), share.sum(last(ndim), keepdim=True)).exp()
