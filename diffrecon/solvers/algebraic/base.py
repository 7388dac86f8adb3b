"""What the methods that visit rays or views in some order share."""

import math
import operator
from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Real, Setting
from diffrecon.operators import LinearOperator, constant, run_task
from diffrecon.solvers.core.loop import IterativeSolver, LoopOptions
from diffrecon.solvers.core.problem import Problem

ORDERS = ("sequential", "random", "spread")


def visit(order: str, views: int, rays: int, seed: int) -> Tensor:
    """Indices of ``views * rays`` items. ``"spread"`` steps through the views by the golden ratio."""
    if order == "random":
        return torch.randperm(views * rays, generator=torch.Generator().manual_seed(seed), device="cpu")
    sequence = torch.arange(views, device="cpu")
    if order == "spread":
        sequence = (sequence.double() * (3 - math.sqrt(5)) / 2).frac().argsort().argsort()
    return (sequence[:, None] * rays + torch.arange(rays, device="cpu")).flatten()


def view_order(order: str, views: int, seed: int) -> list[int]:
    return _listed(order, operator.index(views), operator.index(seed))  # the compiler may have made them symbols


@constant
def _listed(order: str, views: int, seed: int) -> list[int]:
    return visit(order, views, 1, seed).tolist()


def all_rays(A: LinearOperator, order: str, seed: int) -> Tensor:
    views, *others = A.range_shape
    return visit(order, views, math.prod(others), seed)


def check_clipping(nonnegative: bool, problem: Problem) -> None:
    if nonnegative and problem.y.is_complex():
        raise ValueError("nonnegative=True needs real data, got complex ones; pass nonnegative=False, or use CGLS")


class AlgebraicSolver(IterativeSolver):
    def __init__(
        self,
        iterations: int,
        relaxation: Real = 1.0,
        order: str = "sequential",
        nonnegative: bool = False,
        seed: int = 0,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(iterations, **options)
        self.relaxation = Setting("relaxation", relaxation, high=2)
        self.order = _checks.choice("order", order, ORDERS)
        self.nonnegative, self.seed = nonnegative, _checks.integer("seed", seed, 0)

    def _sweep(self, name: str, x: Tensor, y: Tensor, problem: Problem) -> Tensor:
        """The image after a task that takes flat images and data, the relaxation, the order and its seed."""
        relaxation = x.real.new_ones(()) * self.relaxation(problem.iteration)
        flat = x.flatten(-problem.ndim).to(y.dtype)
        tensors = [flat, y.flatten(-problem.data_ndim), relaxation]
        visits = self.order, self.seed + problem.iteration
        return run_task(name, problem.A, tensors, visits, flat.shape, y.dtype).reshape(x.shape)

    def _clip(self, x: Tensor) -> Tensor:
        return x.clamp_min(0) if self.nonnegative else x

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        return self._clip(x)
