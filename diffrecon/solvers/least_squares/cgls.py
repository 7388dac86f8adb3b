"""Conjugate gradients for least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from diffrecon._settings import Real, Setting
from diffrecon._tensors import precise, safe_divide, square
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem, check_binned

_ROUNDING = 4  # in units of the precision, by which a gradient is uncertain


class _State(NamedTuple):
    """All but the image belong to the problem whose data are divided by ``unit``, and its operator by ``gain``."""

    x: Tensor
    residual: Tensor  # with a normal map, its back-projection
    direction: Tensor
    size: Tensor  # the gradient's squared norm
    first_size: Tensor
    unit: Tensor
    gain: Tensor


class _SelfAdjoint(torch.autograd.Function):
    """A constant symmetric map, given as a function."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.apply_map = apply
        return apply(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.apply_map(gradient), None


def _first_state(x: Tensor | None, y: Tensor, damping: float | Tensor, problem: Problem) -> _State:
    residual = y if x is None else y - problem.A(x)
    unit = problem._data_unit(y.abs() + residual.abs())
    residual = residual / problem.per_data(unit)
    back = descent = problem.A.H(residual)
    if x is not None:
        descent = descent - problem.per_image(damping * torch.ones_like(unit)) * x / problem.per_image(unit)
    gain = problem._image_unit(descent)
    descent = descent / problem.per_image(gain)
    x = torch.zeros_like(descent) if x is None else x
    size = problem.image_sum(square(descent))
    if problem._normal is None:
        return _State(x, residual, descent, size, size, unit, gain)
    back = back / problem.per_image(gain)
    return _State(x, back, descent, size, size + problem.image_sum(square(back)), unit, gain)


def _conjugate_step(state: _State, damping: float | Tensor, problem: Problem, pull: Tensor | None = None) -> _State:
    """``pull`` is added to the descent."""
    x, residual, direction, size, first_size, unit, gain = state
    shrink, damping = problem.per_image(1 / gain), damping / gain / gain  # complex division is slow
    x = x * problem.per_image(gain / unit)
    normal, length = problem._normal, problem.image_sum(square(direction))
    if normal is None:
        change = problem.A(direction * shrink)
        stiffness = problem.data_sum(square(change)) + damping * length
    else:
        change = normal(direction * shrink) * shrink
        stiffness = problem.image_sum((direction.conj() * change).real) + damping * length

    # Once the gradient is rounding noise, further steps would only amplify it.
    scale = safe_divide(stiffness, length).detach()
    noise = scale * problem.data_sum(square(residual)) if normal is None else first_size
    noise = noise + scale**2 * problem.image_sum(square(x))
    moving = (size > (_ROUNDING * torch.finfo(size.dtype).eps) ** 2 * noise) & (stiffness > 0)

    alpha = safe_divide(size, stiffness * moving)
    x = x + problem.per_image(alpha) * direction
    residual = residual - (problem.per_data(alpha) if normal is None else problem.per_image(alpha)) * change
    descent = (problem.A.H(residual) * shrink if normal is None else residual) - problem.per_image(damping) * x
    descent = descent if pull is None else pull + descent
    new_size = problem.image_sum(square(descent))
    beta = safe_divide(new_size, size * moving)
    direction = descent + problem.per_image(beta) * direction
    return _State(x * problem.per_image(unit / gain), residual, direction, new_size, first_size, unit, gain)


def damped_least_squares(y: Tensor, damping: Tensor, steps: int, problem: Problem, x: Tensor | None = None) -> Tensor:
    """Steps from ``x`` or zero toward the minimum of ``‖Ax - y‖² + damping · ‖x‖²``, with a damping for each sample."""
    state = _first_state(x, y, damping, problem)
    for _ in range(steps):
        state = _conjugate_step(state, damping, problem)
    return state.x


def squared_gain(back: Tensor, problem: Problem) -> Tensor:
    """``‖A back‖² / ‖back‖²`` for each sample. For a back-projection, it is about ``‖A‖²``."""
    back = back / problem.per_image(problem._image_unit(back))
    return safe_divide(problem.data_sum(square(problem.A(back))), problem.image_sum(square(back)))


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

    def takes_weights(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        check_binned("CGLS", problem)

    def start(self, x: Tensor, problem: Problem) -> tuple[Tensor, ...]:
        even = problem.whitened
        return _first_state(x, even.net, self.damping(problem.iteration), even)

    def step(self, state: tuple[Tensor, ...], problem: Problem) -> tuple[Tensor, ...]:
        return _conjugate_step(_State(*state), self.damping(problem.iteration), problem.whitened)

    def objective(self, x: Tensor, problem: Problem) -> Tensor:
        return problem.misfit(x) + self.damping(problem.iteration) * problem.image_sum(square(precise(x))) / 2

    def _equilibrium(self, state: tuple[Tensor, ...], problem: Problem) -> tuple[Tensor, ...]:
        """Newton's step, with the Hessian inverted by conjugate gradients."""
        problem = problem.whitened
        x, residual, *_, gain = (part.detach() for part in state)
        damping, steps = self.damping(problem.iteration), problem.iteration + 1

        def invert(b: Tensor) -> Tensor:
            unit = problem._image_unit(b)
            b = b / problem.per_image(unit)
            size = problem.image_sum(square(b))
            inner = _State(torch.zeros_like(b), torch.zeros_like(residual), b, size, size, unit / gain, gain)
            for _ in range(steps):
                inner = _conjugate_step(inner, damping, problem, b)
            return inner.x

        descent = problem.A.H(problem.y - problem.expected(x)) - damping * x
        return x + _SelfAdjoint.apply(descent, invert), *state[1:]
