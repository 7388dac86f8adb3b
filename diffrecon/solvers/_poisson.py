"""What the methods for Poisson counts share."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide, significant
from diffrecon.solvers._loop import IterativeSolver, State
from diffrecon.solvers._problem import Problem


def check_counts(method: str, problem: Problem) -> None:
    if problem.y.is_complex() or problem.sensitivity.is_complex():
        raise ValueError(f"{method} needs real counts, got complex data; use a least-squares method such as ART")
    _checks.non_negative("y", problem.y, f"{method} models counts: pass y.clamp(min=0), or use ART or FBP")
    if problem.background is not None:
        _checks.non_negative("background", problem.background, "it is a mean count")


def rescale(x: Tensor, numerator: Tensor, denominator: Tensor, problem: Problem) -> Tensor:
    """``x * numerator / denominator``. A pixel that this subset does not see keeps its value."""
    seen = problem.once("seen", lambda: significant(problem.sensitivity, problem.ndim))
    return x * torch.where(seen, numerator / torch.where(seen, denominator, 1), 1)


def em_step(x: Tensor, problem: Problem) -> Tensor:
    """``x * A.H(y / (A(x) + background)) / A.H(1)``."""
    return rescale(x, problem.backprojected_ratio(problem.expected(x)), problem.sensitivity, problem)


class PoissonSolver(IterativeSolver):
    """An iterative solver for counts. It refuses negative data, and starts from a flat image with the data's total.

    Example:
        >>> class Damped(dr.solvers.PoissonSolver):
        ...     def step(self, x, problem):
        ...         return x * (problem.backprojected_ratio(problem.expected(x)) / problem.sensitivity).sqrt()
        >>> Damped(iterations=30)(torch.tensor([1.0, 4.0]), dr.MatrixOperator(torch.eye(2)))
        tensor([1.0000, 4.0000])
    """

    def check(self, problem: Problem) -> None:
        check_counts(type(self).__name__, problem)

    def initial(self, problem: Problem) -> Tensor:
        return problem.per_image(mean_activity(problem))

    def start(self, x: Tensor, problem: Problem) -> State:
        _checks.non_negative("init", x, "pass init.clamp(min=...) with a small positive floor, as zeros stay zero")
        return x * significant(problem.sensitivity, problem.ndim)


def mean_activity(problem: Problem) -> Tensor:
    """For each sample, the value of the flat image that explains all its counts."""
    return safe_divide(problem.data_sum(problem.y), problem.image_sum(problem.sensitivity))
