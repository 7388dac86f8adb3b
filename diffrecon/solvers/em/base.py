"""What the methods for Poisson counts share."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._tensors import last, safe_divide, significant
from diffrecon.solvers.core.gradients import State
from diffrecon.solvers.core.loop import IterativeSolver
from diffrecon.solvers.core.problem import Problem, check_unsigned
from diffrecon.solvers.em.merging import Update

MARGIN = 1e-3  # a lengthened step leaves each pixel at least this fraction of its value
JUMP_FLOOR = 0.01  # likewise for an extrapolation, from which a pixel must be able to grow back in a few steps
_LONGEST = 1e4  # multiples of a correction, where no pixel shrinks and so none sets a limit


def check_counts(method: str, problem: Problem) -> None:
    check_unsigned(method, problem)
    _checks.non_negative("y", problem.y, f"{method} models counts: pass y.clamp(min=0), or use SIRT or FBP")
    if problem.background is not None:
        _checks.non_negative("background", problem.background, "it is a mean count")


def seen_pixels(problem: Problem) -> Tensor:
    return problem.once("seen", lambda: significant(problem.sensitivity, problem.ndim))


def divide_where_seen(numerator: Tensor, denominator: Tensor, problem: Problem) -> Tensor:
    """A factor on the image. It is one for a pixel that this subset does not see, which so keeps its value."""
    return elementwise(factor_where_seen, problem.ndim, numerator, denominator, seen_pixels(problem))


def factor_where_seen(numerator: Tensor, denominator: Tensor, seen: Tensor) -> Tensor:
    return torch.where(seen, numerator / torch.where(seen, denominator, 1), 1)


def multiplied(x: Tensor, ratios: Tensor, sensitivity: Tensor, seen: Tensor) -> Tensor:
    return x * factor_where_seen(ratios, sensitivity, seen)


def em_factor(expected: Tensor, problem: Problem) -> Tensor:
    """``A.H(y / expected) / A.H(1)``, by which the EM step multiplies each pixel."""
    return divide_where_seen(problem.backprojected_ratio(expected), problem.sensitivity, problem)


def longest_step(x: Tensor, change: Tensor, problem: Problem) -> Tensor:
    """For each sample, the largest ``μ ≥ 1`` that keeps ``x · (1 + μ · change)`` positive."""
    shrink = (-change * (x > 0)).amax(last(problem.ndim))
    return ((1 - MARGIN) / shrink.clamp_min(1 / _LONGEST)).clamp_min(1)


def lengthened(
    factor: Tensor,
    x: Tensor,
    sensitivity: Tensor,
    problem: Problem,
    relaxation: float | Tensor,
    exponent: float | Tensor,
) -> Tensor:
    """EM's factor raised to ``exponent`` with the counts kept, and then its correction times ``relaxation``."""
    if isinstance(exponent, Tensor) or exponent != 1:
        raised = torch.where(factor > 0, factor, 1) ** exponent * (factor > 0)
        counts = sensitivity * x
        keep_counts = safe_divide(problem.image_sum(counts * factor), problem.image_sum(counts * raised))
        factor = raised * problem.per_image(keep_counts)
    if isinstance(relaxation, Tensor) or relaxation != 1:
        length = longest_step(x, factor - 1, problem).clamp(max=relaxation)
        factor = 1 + problem.per_image(length) * (factor - 1)
    return factor


def em_update(x: Tensor, update: Update, relaxation: float | Tensor = 1.0, exponent: float | Tensor = 1.0) -> Tensor:
    """The EM step on each sample's subset."""
    problem, terms = update.problem, (update.ratios(x), update.sensitivity, update.seen)
    if all(isinstance(setting, float) and setting == 1 for setting in (relaxation, exponent)):
        return elementwise(multiplied, problem.ndim, x, *terms)
    factor = elementwise(factor_where_seen, problem.ndim, *terms)
    return x * lengthened(factor, x, update.sensitivity, problem, relaxation, exponent)


def em_step(x: Tensor, problem: Problem) -> Tensor:
    """The EM step on all of a problem's data."""
    ratios = problem.backprojected_ratio(problem.expected(x))
    return elementwise(multiplied, problem.ndim, x, ratios, problem.sensitivity, seen_pixels(problem))


class PoissonSolver(IterativeSolver):
    """An iterative solver for counts. It refuses negative data, and starts from a flat image with the data's total.

    Args:
        iterations, gradient, stop, progress: As for ``IterativeSolver``.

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
        x = torch.maximum(x, JUMP_FLOOR * plain)
        counts = [problem.image_sum(problem.sensitivity * image) for image in (plain, x)]
        return x * problem.per_image(safe_divide(counts[0], counts[1]))


def mean_activity(problem: Problem) -> Tensor:
    """For each sample, the value of the flat image that explains all its counts."""
    return safe_divide(problem.data_sum(problem.y), problem.image_sum(problem.sensitivity))
