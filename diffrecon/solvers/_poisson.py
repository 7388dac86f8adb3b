"""What the methods for Poisson counts share."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import last, safe_divide, significant
from diffrecon.solvers._gradients import State
from diffrecon.solvers._loop import IterativeSolver
from diffrecon.solvers._problem import Problem, check_unsigned

MARGIN = 1e-3  # a lengthened step leaves each pixel at least this fraction of its value


def check_counts(method: str, problem: Problem) -> None:
    check_unsigned(method, problem)
    _checks.non_negative("y", problem.y, f"{method} models counts: pass y.clamp(min=0), or use SIRT or FBP")
    if problem.background is not None:
        _checks.non_negative("background", problem.background, "it is a mean count")


def rescale(x: Tensor, numerator: Tensor, denominator: Tensor, problem: Problem) -> Tensor:
    """``x * numerator / denominator``. A pixel that this subset does not see keeps its value."""
    seen = problem.once("seen", lambda: significant(problem.sensitivity, problem.ndim))
    return x * torch.where(seen, numerator / torch.where(seen, denominator, 1), 1)


def em_change(expected: Tensor, problem: Problem) -> Tensor:
    """The fraction by which the EM step changes each pixel."""
    return rescale(expected.new_ones(()), problem.backprojected_ratio(expected), problem.sensitivity, problem) - 1


def longest_step(x: Tensor, change: Tensor, problem: Problem) -> Tensor:
    """For each sample, the largest ``μ ≥ 1`` that keeps ``x · (1 + μ · change)`` positive."""
    shrink = (-change * (x > 0)).amax(last(problem.ndim))
    return ((1 - MARGIN) / shrink.clamp_min(1e-4)).clamp_min(1)


def em_step(x: Tensor, problem: Problem, relaxation: float | Tensor = 1.0, exponent: float | Tensor = 1.0) -> Tensor:
    """``x * A.H(y / (A(x) + background)) / A.H(1)``, with the factor raised and the correction lengthened."""
    factor = rescale(x.new_ones(()), problem.backprojected_ratio(problem.expected(x)), problem.sensitivity, problem)
    if isinstance(exponent, Tensor) or exponent != 1:
        raised, mass = torch.where(factor > 0, factor, 1) ** exponent * (factor > 0), problem.sensitivity * x
        factor = raised * problem.per_image(
            safe_divide(problem.image_sum(mass * factor), problem.image_sum(mass * raised))
        )
    if isinstance(relaxation, Tensor) or relaxation != 1:
        factor = 1 + problem.per_image(longest_step(x, factor - 1, problem).clamp(max=relaxation)) * (factor - 1)
    return x * factor


class PoissonSolver(IterativeSolver):
    """An iterative solver for counts. It refuses negative data, and starts from a flat image with the data's total.

    Example:
        >>> class Damped(dr.solvers.PoissonSolver):
        ...     def step(self, x, problem):
        ...         return x * (problem.backprojected_ratio(problem.expected(x)) / problem.sensitivity).sqrt()
        >>> Damped(iterations=30)(torch.tensor([1.0, 4.0]), dr.MatrixOperator(torch.eye(2)))
        tensor([1.0000, 4.0000])
    """

    _positive = True

    def check(self, problem: Problem) -> None:
        check_counts(type(self).__name__, problem)

    def initial(self, problem: Problem) -> Tensor:
        return problem.per_image(mean_activity(problem))

    def start(self, x: Tensor, problem: Problem) -> State:
        return x * significant(problem.sensitivity, problem.ndim)

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        return -problem.log_likelihood(x)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        x = torch.maximum(x, 0.01 * plain)
        counts = [problem.image_sum(problem.sensitivity * image) for image in (plain, x)]
        return x * problem.per_image(safe_divide(counts[0], counts[1]))


def mean_activity(problem: Problem) -> Tensor:
    """For each sample, the value of the flat image that explains all its counts."""
    return safe_divide(problem.data_sum(problem.y), problem.image_sum(problem.sensitivity))
