"""The multiplicative algebraic reconstruction technique."""

from typing import Any, Unpack

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffrecon import _checks
from diffrecon._kernels.cpu import mart
from diffrecon._settings import Real
from diffrecon._tensors import last, safe_divide, significant
from diffrecon.operators import LinearOperator, task
from diffrecon.solvers.algebraic.art import check_rows
from diffrecon.solvers.algebraic.base import AlgebraicSolver, all_rays
from diffrecon.solvers.algebraic.sweep import dense_blocks, matrix_blocks, needs_graph
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import JUMP_FLOOR, check_counts, mean_activity

_FLOOR = 1e-6  # of the largest datum, since an exact zero would erase every pixel on its ray for good


def _host(tensor: Tensor) -> Tensor:
    return tensor.detach().reshape(-1, tensor.shape[-1]).cpu().double().clone(memory_format=torch.contiguous_format)


class _Sweep(torch.autograd.Function):
    """Each step can be undone from one number, so the backward pass runs the sweep in reverse and keeps no image."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, logs: Tensor, relaxation: Tensor, A: LinearOperator, rays: Tensor) -> Tensor:
        images, ratios = _host(x), _host(logs)
        for block, rows in matrix_blocks(A, rays, images):
            mart.sweep(rows, block, float(relaxation), images, ratios)
        ctx.record = images, ratios, float(relaxation), A, rays
        return images.to(x, copy=True).view(x.shape)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        images, ratios, relaxation, A, rays = ctx.record
        images, to_x, pulls = images.clone(), _host(gradient), torch.zeros_like(ratios)
        for block, rows in matrix_blocks(A, rays.flip(0), images):
            mart.undo(rows, block, relaxation, images, ratios, to_x, pulls)
        shaped = (t.to(gradient).view(*gradient.shape[:-1], -1) for t in (to_x, relaxation * pulls))
        return *shaped, (pulls * ratios).sum().to(gradient), None, None


def _torch_sweep(x: Tensor, logs: Tensor, relaxation: Tensor, A: LinearOperator, rays: Tensor) -> Tensor:
    for block, rows in dense_blocks(A, rays, x):
        powers = relaxation * safe_divide(rows, rows.amax(-1, keepdim=True))
        for row, power, log in zip(rows.unbind(-2), powers.unbind(-2), logs[..., block].unbind(-1)):
            total = (row * x).sum(-1)
            x = x * torch.exp(power * ((log - torch.where(total > 0, total, 1).log()) * (total > 0))[..., None])
    return x


@task
def _multiplicative_sweep(A: LinearOperator, x: Tensor, logs: Tensor, length: Tensor, order: str, seed: int) -> Tensor:
    plain = needs_graph(A, x) or not _checks.is_concrete(x)
    run = _torch_sweep if plain else _Sweep.apply
    return run(x, logs.expand(*x.shape[:-1], -1), length, A, all_rays(A, order, seed))


class MART(AlgebraicSolver):
    """``x_j ← x_j · (y_i / a_i·x) ^ (λ a_ij / max a_i)``, for one row ``a_i`` after another.

    Gordon, Bender and Herman, J. Theor. Biol. 29, 471 (1970). The image stays positive, and on consistent data it
    converges to the solution of maximum entropy. Its sweep runs on the CPU, whatever the data's device.

    Args:
        iterations: Sweeps over all rays.
        relaxation: ``λ``, at most 1 for convergence. Noisy data want 0.02 to 0.2.
        order: As for ``ART``.
        seed: For the random order.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.MART(iterations=1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """

    _positive = True

    def __init__(
        self,
        iterations: int,
        relaxation: Real = 1.0,
        order: str = "sequential",
        seed: int = 0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, relaxation, order, seed=seed, **options)

    def check(self, problem: Problem) -> None:
        check_counts("MART", problem)
        check_rows("MART", problem)

    def initial(self, problem: Problem) -> Tensor:
        return problem.per_image(mean_activity(problem)) * significant(problem.sensitivity, problem.ndim)

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        largest = problem.y.amax(last(problem.data_ndim), keepdim=True)
        floor = (_FLOOR * largest).clamp_min(torch.finfo(x.dtype).tiny)
        return self._sweep("_multiplicative_sweep", x, torch.maximum(problem.net, floor).log(), problem)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return torch.maximum(x, JUMP_FLOOR * plain)
