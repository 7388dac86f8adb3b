"""Training a solver stage by stage, in the memory of one stage.

Each stage's image has its own loss, and no gradient passes from a stage to the one before. All stages still learn in
every step (Belilovsky, Eickenberg and Oyallon, ICML 2020), so no images are stored, and there is one schedule.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import exact
from diffrecon.solvers import IterativeSolver


def check_greedy(solver: Any) -> None:
    if not isinstance(solver, IterativeSolver):
        raise ValueError(f"greedy training needs stages, as a Cascade has, got {type(solver).__name__}; leave it out")
    if solver.gradient == "implicit":
        raise ValueError("gradient='implicit' already holds one step's graph; leave out greedy")


class _WithGradients(torch.autograd.Function):
    """A value whose gradients are already known. Through it, a trainer accumulates, scales and shares them as usual."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: list[Tensor], *parameters: Tensor) -> Tensor:
        ctx.gradients = gradients
        return value.clone()

    @staticmethod
    def backward(ctx: Any, factor: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(factor * gradient for gradient in ctx.gradients)


def stage_by_stage(
    images: Iterator[Tensor], error: Callable[[Tensor], Tensor], parameters: Sequence[Tensor], scale: float
) -> Tensor:
    """The last image's loss, with the gradient of the mean loss of all. ``scale`` keeps float16 from underflowing."""
    totals, stages = [torch.zeros_like(parameter) for parameter in parameters], 0
    for x in images:
        loss, stages = error(x), stages + 1
        if loss.requires_grad:
            with exact(x):  # the graph stays for what the stages share, such as the guide's features
                parts = torch.autograd.grad(scale * loss, parameters, retain_graph=True, allow_unused=True)
            totals = [total if part is None else total + part for total, part in zip(totals, parts)]
        loss = loss.detach()
        del x  # or its graph would outlive the next stage's
    return _WithGradients.apply(loss, [total / (stages * scale) for total in totals], *parameters)
