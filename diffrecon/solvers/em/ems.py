"""EM with a line search."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import MARGIN, PoissonSolver, em_factor, em_step, longest_step


def _line_search(expected: Tensor, direction: Tensor, loss: Tensor, longest: Tensor, problem: Problem) -> Tensor:
    """Maximise ``Σ y log(expected + μ · direction) - μ · loss`` over ``1 ≤ μ ≤ longest``."""
    rate = safe_divide(direction, expected, problem.data_ndim)

    def newton(step: Tensor) -> Tensor:
        relative = rate / (1 + problem.per_data(step) * rate).clamp_min(MARGIN / 2)
        weighted = problem.y * relative
        return safe_divide(problem.data_sum(weighted) - loss, problem.data_sum(weighted * relative))

    with torch.no_grad():
        step = low = torch.ones_like(longest)
        high = torch.full_like(longest, torch.inf)
        watch = _checks.free_to_read(step)
        for _ in range(40 if watch else 12):
            move = newton(step)
            low, high = torch.where(move > 0, step, low), torch.where(move < 0, step, high)
            guess = torch.minimum(step + move, longest)
            guess = torch.where((guess >= low) & (guess < high), guess, (low + torch.minimum(high, longest)) / 2)
            step, previous = guess, step
            if watch and ((step - previous).abs() <= torch.finfo(step.dtype).eps ** 0.4 * step).all():
                break
    # One more Newton step, inside the graph, carries the maximiser's exact derivative.
    inside = torch.minimum((step + newton(step).clamp(-0.1, 0.1)).clamp_min(1), longest)
    return torch.where(step >= longest, longest, inside)


class EMS(PoissonSolver):
    """EM Search: ``x ← x + μΔ``, where ``Δ`` is MLEM's correction and ``μ ≥ 1`` maximises the likelihood.

    This is the line search of Kaufman, IEEE Trans. Med. Imaging 6, 37 (1987), not Silverman's smoothed EM, which has
    the same initials. Since ``A(x + μΔ) = Ax + μAΔ``, an iteration costs one projection and one back-projection.
    ``μ`` is chosen for each sample, and never so large that a pixel would reach zero.

    Args:
        iterations: How many steps to take.
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.MatrixOperator(torch.tensor([[1.0, 1.0], [1.0, 2.0]]))
        >>> dr.EMS(iterations=10)(torch.tensor([4.0, 7.0]), A).round()
        tensor([1., 3.])
    """

    def start(self, x: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
        x = super().start(x, problem)
        return x, problem.expected(x)

    def step(self, state: tuple[Tensor, Tensor], problem: Problem) -> tuple[Tensor, Tensor]:
        x, expected = state
        change = em_factor(expected, problem) - 1
        correction = x * change
        direction, loss = problem.A(correction), problem.image_sum(problem.sensitivity * correction)
        mu = _line_search(expected, direction, loss, longest_step(x, change, problem), problem)
        return x + problem.per_image(mu) * correction, expected + problem.per_data(mu) * direction

    def _equilibrium(self, state: tuple[Tensor, Tensor], problem: Problem) -> tuple[Tensor, Tensor]:
        return em_step(state[0], problem), torch.zeros_like(state[1])
