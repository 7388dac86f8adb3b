"""Conjugate gradients for least squares."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import precise, safe_divide, square
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned

State = tuple[Tensor, Tensor, Tensor, Tensor]  # image, residual, direction, and the gradient's squared norm
Descent = Callable[[Tensor, Tensor], Tensor]  # minus the gradient, from the image and the residual

_OUT_OF_RANGE = (
    "the data are too {} for conjugate gradients in this precision, so the image is wrong; "
    "scale them toward 1, or pass y in double precision"
)


class _SelfAdjoint(torch.autograd.Function):
    """A constant symmetric map, given as a function."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.apply_map = apply
        return apply(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.apply_map(gradient), None


def _first_state(x: Tensor, residual: Tensor, descent: Tensor, problem: Problem) -> State:
    size = problem.image_sum(square(descent))
    underflows = size < torch.finfo(size.dtype).tiny * math.prod(problem.A.domain_shape)
    problem.warn(underflows & (problem.image_sum(descent != 0) > 0), _OUT_OF_RANGE.format("small"))
    return x, residual, descent, size


def _conjugate_step(state: State, damping: float | Tensor, descend: Descent, problem: Problem) -> State:
    x, residual, direction, size = state
    change, length = problem.A(direction), problem.image_sum(square(direction))
    stiffness = problem.data_sum(square(change)) + damping * length
    problem.warn(stiffness.isinf() | size.isinf(), _OUT_OF_RANGE.format("large"))

    # Once the gradient is rounding noise, further steps would only amplify it.
    scale = safe_divide(stiffness, length).detach()
    noise = scale * (problem.data_sum(square(residual)) + scale * problem.image_sum(square(x)))
    moving = size > (4 * torch.finfo(size.dtype).eps) ** 2 * noise

    alpha = safe_divide(size, stiffness * moving)
    x = x + problem.per_image(alpha) * direction
    residual = residual - problem.per_data(alpha) * change
    descent = descend(x, residual)
    new_size = problem.image_sum(square(descent))
    beta = safe_divide(new_size, size * moving)
    return x, residual, descent + problem.per_image(beta) * direction, new_size


def damped_least_squares(y: Tensor, damping: Tensor, steps: int, problem: Problem, x: Tensor | None = None) -> Tensor:
    """Steps from ``x`` or zero toward the minimum of ``‖Ax - y‖² + damping · ‖x‖²``, with a damping for each sample."""

    def descend(x: Tensor, residual: Tensor) -> Tensor:
        return problem.A.H(residual) - problem.per_image(damping) * x

    residual = y if x is None else y - problem.A(x)
    descent = problem.A.H(y) if x is None else descend(x, residual)
    state = _first_state(torch.zeros_like(descent) if x is None else x, residual, descent, problem)
    for _ in range(steps):
        state = _conjugate_step(state, damping, descend, problem)
    return state[0]


class CGLS(IterativeSolver):
    """Conjugate gradients on ``‖Ax - y‖² / 2 + damping · ‖x‖² / 2``, for real or complex data.

    Hestenes and Stiefel, J. Res. Natl. Bur. Stand. 49, 409 (1952). With coil maps this is CG-SENSE. Without damping,
    noise grows with the iterations, so stop early.

    Args:
        iterations: How many steps to take.
        damping: The weight of the image's own norm (Tikhonov).
        options: As for ``IterativeSolver``.

    Example:
        >>> A = dr.MatrixOperator(torch.tensor([[1.0, 1.0], [1.0, 2.0]]))
        >>> dr.CGLS(iterations=5)(torch.tensor([4.0, 7.0]), A).round(decimals=3)
        tensor([1., 3.])
    """

    def __init__(self, iterations: int, damping: Real = 0.0, **options: Unpack[LoopOptions]) -> None:
        super().__init__(iterations, **options)
        self.damping = Setting("damping", damping, closed=True)

    def check(self, problem: Problem) -> None:
        check_binned("CGLS", problem)

    def start(self, x: Tensor, problem: Problem) -> State:
        residual = problem.y - problem.expected(x)
        return _first_state(x, residual, self._descent(x, residual, problem), problem)

    def step(self, state: State, problem: Problem) -> State:
        return self._advance(state, problem, lambda x, residual: self._descent(x, residual, problem))

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        misfit = problem.data_sum(square(precise(problem.y - problem.expected(x))))
        return (misfit + self.damping(problem.iteration) * problem.image_sum(square(precise(x)))) / 2

    def _descent(self, x: Tensor, residual: Tensor, problem: Problem) -> Tensor:
        return problem.A.H(residual) - self.damping(problem.iteration) * x

    def _advance(self, state: State, problem: Problem, descend: Descent) -> State:
        return _conjugate_step(state, self.damping(problem.iteration), descend, problem)

    def _equilibrium(self, state: State, problem: Problem) -> State:
        """Newton's step, with the Hessian inverted by conjugate gradients."""

        def invert(b: Tensor) -> Tensor:
            inner = torch.zeros_like(b), torch.zeros_like(state[1]), b, problem.image_sum(square(b))
            for _ in range(problem.iteration + 1):
                inner = self._advance(inner, problem, lambda x, residual: b + self._descent(x, residual, problem))
            return inner[0]

        x, _, descent, _ = self.start(state[0].detach(), problem)
        return x + _SelfAdjoint.apply(descent, invert), *state[1:]
