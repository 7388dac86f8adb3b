"""Least squares near a given image, where each pixel may stray by its own amount."""

import torch
from torch import Tensor

from diffrecon.operators import LinearOperator
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.least_squares.cgls import damped_least_squares


class Colored(LinearOperator):
    """``A`` after a factor that turns white images into those of a given covariance."""

    def __init__(self, A: LinearOperator, factor: Tensor | LinearOperator) -> None:
        super().__init__(A.domain_shape, A.range_shape)
        self.A, self.factor = A, factor

    def color(self, x: Tensor) -> Tensor:
        return self.factor * x if isinstance(self.factor, Tensor) else self.factor(x)

    def forward(self, x: Tensor) -> Tensor:
        return self.A(self.color(x))

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.A.H(y)
        return self.factor * x if isinstance(self.factor, Tensor) else self.factor.H(x)

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        factor = self.factor
        own = factor.shape[: -len(self.domain_shape)] if isinstance(factor, Tensor) else factor.own_batch(like)
        return tuple(torch.broadcast_shapes(own, self.A.own_batch(like)))


def nearest(anchor: Tensor, spread: Tensor, start: Tensor, steps: int, problem: Problem) -> Tensor:
    """Steps from ``start`` toward the minimum of ``‖Ax - y‖² + ‖(x - anchor) / spread‖²``, for even noise."""
    residual = problem.y - problem.expected(anchor)
    white = Problem(residual, Colored(problem.A, spread))
    return anchor + spread * damped_least_squares(
        residual, spread.new_ones(()), steps, white, (start - anchor) / spread
    )
