"""One Kaczmarz sweep, and its derivative.

With rows ``a`` scaled to unit length, a sweep takes ``u = y - a·x`` and ``x += relaxation · u · a`` for each row in
turn. The map from ``(x, y)`` to ``(x, u)`` is linear, and its transpose is the same sweep in reverse. So the backward
pass needs one number per ray, and no image.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks, _torch
from diffrecon._kernels.cpu import art
from diffrecon._kernels.cpu.sparse import stacked, unstacked
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon._tensors import exact, root, safe_divide
from diffrecon.operators import LinearOperator, dense_rows, learns, lists_rows, remembered, sparse_rows

_COMPILED_BLOCK, _DENSE_ENTRIES = 1024, 1 << 25


def matrix_blocks(A: LinearOperator, rays: Tensor, like: Tensor) -> Iterator[tuple[Tensor, SparseRows]]:
    """The rows of these rays, a few at a time."""
    if not lists_rows(A):
        matrix = remembered(A, "rows", like, lambda: sparse_rows(A, torch.arange(math.prod(A.range_shape)), like.dtype))
        return ((block, matrix.take(block)) for block in rays.split(_COMPILED_BLOCK))
    return ((block, sparse_rows(A, block, like.dtype)) for block in rays.split(_COMPILED_BLOCK))


def dense_blocks(A: LinearOperator, rays: Tensor, like: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    size = min(512, max(1, _DENSE_ENTRIES // max(math.prod(A.domain_shape), math.prod(A.range_shape))))
    return ((block.to(like.device), dense_rows(A, block, like)) for block in rays.split(size))


def needs_graph(A: LinearOperator, like: Tensor) -> bool:
    """Whether the rows themselves are batched, complex or differentiated, which only plain torch can follow."""
    return like.is_complex() or bool(A.own_batch(like)) or (torch.is_grad_enabled() and learns(A))


def _compiled(A: LinearOperator, like: Tensor) -> bool:
    """Whether the host's loop serves. Each step needs the one before, so it also beats dense blocks on a GPU."""
    plain = getattr(A, "backend", "auto") == "torch"
    return not plain and _checks.readable(like.new_empty(0)) and not needs_graph(A, like)


def row_scales(A: LinearOperator, like: Tensor) -> Tensor:
    """The inverse length of each row; zero for a row that misses the image."""

    def compute() -> Tensor:
        every = torch.arange(math.prod(A.range_shape), device="cpu")
        if _compiled(A, like):
            squares = [art.squared_norms(rows) for _, rows in matrix_blocks(A, every, like)]
        else:
            squares = [(rows * rows.conj()).real.sum(-1) for _, rows in dense_blocks(A, every, like)]
        inverse = safe_divide(like.real.new_ones(()), torch.cat(squares, -1).to(like.device), 1)
        return root(inverse)

    return remembered(A, "row scales", like, compute)


def _torch_sweep(x: Tensor, y: Tensor, relaxation: Tensor, A: LinearOperator, scales: Tensor, rays: Tensor) -> Any:
    """A block of steps is exactly a triangular solve with the block's Gram matrix."""
    residuals = []
    for block, rows in dense_blocks(A, rays, x):
        rows = rows * scales[..., block, None]
        wanted = y[..., block] - (x[..., None, :] @ rows.mT)[..., 0, :]
        gram = relaxation * (rows @ rows.mH)
        u = torch.linalg.solve_triangular(gram, wanted[..., None], upper=False, unitriangular=True)
        x = x + relaxation * (u.mT @ rows.conj())[..., 0, :]
        residuals.append(u[..., 0])
    return x, torch.cat(residuals, -1)[..., rays.argsort().to(x.device)]


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, y: Tensor, relaxation: Tensor, A: LinearOperator, scales: Tensor, rays: Tensor) -> Any:
        if not _compiled(A, x):
            return _torch_sweep(x, y, relaxation, A, scales, rays)
        images, data = (stacked(t.reshape(-1, t.shape[-1]).cpu()).clone() for t in (x, y))
        scales, length = scales.cpu(), float(relaxation)
        for block, rows in matrix_blocks(A, rays, x):
            art.sweep(rows, block, scales, length, images, data)
        batch = x.shape[:-1].numel()
        return tuple(
            unstacked(new, batch).view_as(old).to(old.device).detach() for new, old in ((images, x), (data, y))
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(inputs[2], output[1])
        ctx.A, ctx.scales, ctx.rays = inputs[3:]

    @staticmethod
    def backward(ctx: Any, to_x: Tensor, to_u: Tensor) -> tuple[Tensor | None, ...]:
        relaxation, u = ctx.saved_tensors
        wanted = -to_u / relaxation
        to_x, reverse = _Sweep.apply(to_x, wanted, relaxation, ctx.A, ctx.scales, ctx.rays.flip(0))
        return to_x, -relaxation * reverse, (u * (wanted - reverse)).sum(), None, None, None


def sweep(x: Tensor, y: Tensor, relaxation: Tensor, A: LinearOperator, rays: Tensor) -> Tensor:
    """Flat images after one step for each of ``rays``."""
    scales = row_scales(A, y)
    y = (y * scales).expand(*x.shape[:-1], -1)
    transformed = _torch.transforms_active()
    with exact(x):
        run = _torch_sweep if transformed or needs_graph(A, y) else _Sweep.apply
        return run(x.to(y.dtype), y, relaxation, A, scales, rays)[0]
