"""How errors in the data are weighed, so that they stand for errors in the image."""

from torch import Tensor

from diffrecon._tensors import root, safe_divide
from diffrecon.operators import LinearOperator
from diffrecon.preprocessing import about_one
from diffrecon.solvers import Problem, ramp_filter

# Of the usual weight: only data with less count less. Weighing all would let the rays through air decide, and not the
# error in the object.
_DOUBTFUL = 0.01


def mask_shape(A: LinearOperator) -> tuple[int, ...]:
    shape = tuple(A.held_out_shape())
    if len(shape) != len(A.range_shape) or any(size not in (1, full) for size, full in zip(shape, A.range_shape)):
        raise ValueError(f"held_out_shape() must be {A.range_shape} with some sizes set to 1, got {shape}")
    return shape


def has_views(A: LinearOperator) -> bool:
    """Whether the operator wants whole views held out."""
    views, *others = mask_shape(A)
    return bool(others) and views == A.range_shape[0] and set(others) == {1} and (views, *others) != A.range_shape


def product(first: Tensor, second: Tensor, problem: Problem) -> Tensor:
    """Each sample's inner product of data. In a sinogram the ramp weighs it, or only the smooth part would count."""
    if problem.weights is not None:
        trust = root(about_one(problem.weights, problem.y, problem.data_ndim) / _DOUBTFUL).clamp_max(1)
        first, second = trust * first, trust * second
    if first.is_complex() or second.is_complex():
        return problem.data_sum((first.conj() * second).real)
    return problem.data_sum(first * (ramp_filter(second, 1.0, "ramp", 1.0, 0) if has_views(problem.A) else second))


def energy(values: Tensor, problem: Problem) -> Tensor:
    return product(values, values, problem)


def relative(error: Tensor, problem: Problem) -> Tensor:
    """As a share of the data's own energy, so that scans in any units weigh alike."""
    return safe_divide(error, energy(problem.y, problem))
