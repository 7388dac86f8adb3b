"""An explicit matrix as an operator."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels import backends
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon._modules import hold
from diffrecon._tensors import exact, held, match
from diffrecon.operators.core.hooks import from_outside
from diffrecon.operators.core.kernel_autograd import CompiledMap, Kernel
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.views import Views
from diffrecon.operators.matrices import scipy_kernel
from diffrecon.operators.matrices.sparse import check_indices


def _kernel(rows: SparseRows, backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
    return backends.module(backend, "sparse").Sparse(rows.to(dtype), device)


class MatrixOperator(LinearOperator):
    """A matrix that acts on flattened images.

    Args:
        matrix: ``(data, pixels)``: a dense tensor or array, or a torch or SciPy sparse matrix. Gradients reach its
            entries if it requires them. A SciPy ``LinearOperator`` with ``rmatvec`` serves too, and runs on the host.
        domain_shape: The shape of one image. Flat by default.
        range_shape: The shape of one scan's data, views first. Flat by default.
        backend: For a sparse matrix, as in ``dr.projector``.

    Example:
        >>> A = dr.MatrixOperator(torch.tensor([[1.0, 1.0, 0.0, 0.0]]), domain_shape=(2, 2))
        >>> A(torch.tensor([[1.0, 2.0], [3.0, 4.0]]))
        tensor([3.])
    """

    matrix: Tensor

    def __init__(
        self,
        matrix: Any,
        domain_shape: Sequence[int] | None = None,
        range_shape: Sequence[int] | None = None,
        *,
        backend: str = "auto",
    ) -> None:
        is_function = scipy_kernel.is_scipy_operator(matrix)
        from_scipy = hasattr(matrix, "tocsr")
        if not (is_function or from_scipy or isinstance(matrix, SparseRows)):
            matrix = held("matrix", matrix)
        if len(matrix.shape) != 2:
            raise ValueError(f"matrix must have two axes, got shape {tuple(matrix.shape)}")
        super().__init__(domain_shape or matrix.shape[1:], range_shape or matrix.shape[:1])
        for name, size, side in (
            ("range_shape", matrix.shape[0], "rows"),
            ("domain_shape", matrix.shape[1], "columns"),
        ):
            if math.prod(getattr(self, name)) != size:
                raise ValueError(f"{name} must hold the matrix's {size} {side}, got {getattr(self, name)}")
        self.backend = backend
        self._sparse: SparseRows | None = None
        self._function = matrix if is_function else None
        if is_function:
            self._wrap(matrix)
            return
        if from_scipy or getattr(matrix, "layout", torch.strided) != torch.strided:
            check_indices(matrix)
            if from_scipy:
                matrix = SparseRows.from_scipy(matrix)
            elif not matrix.requires_grad:
                matrix = SparseRows.from_torch(matrix)
        if isinstance(matrix, SparseRows) and matrix.values.is_complex():
            matrix = matrix.to_torch().to_sparse_coo()

        if isinstance(matrix, SparseRows):
            self._sparse, values = matrix, matrix.values
            self._map = CompiledMap(partial(_kernel, matrix), backend, self.domain_shape, self.range_shape)
        else:
            values = matrix if matrix.layout == torch.strided else matrix.detach().to_sparse_coo().coalesce().values()
            hold(self, "matrix", matrix)
        _checks.finite("matrix", values)
        self._anchor = values.real.new_empty(0)

    def _wrap(self, operator: Any) -> None:
        scipy_kernel.check_transpose(operator)
        parts = (2,) if scipy_kernel.is_complex(operator) else ()
        shapes = (*self.domain_shape, *parts), (*self.range_shape, *parts)
        self._map = CompiledMap(partial(scipy_kernel.SciPyKernel, operator), "torch", *shapes)

    def _has_complex_entries(self) -> bool:
        return super()._has_complex_entries() if self._function is None else scipy_kernel.is_complex(self._function)

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, transposed=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, transposed=True)

    def _multiply(self, x: Tensor, transposed: bool) -> Tensor:
        if self._function is not None and self._has_complex_entries():
            parts = torch.stack([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], -1)
            return torch.complex(*self._map(parts, transposed).unbind(-1))
        if self._sparse is not None or self._function is not None:
            return self._map(x, transposed)
        given, made = (self.range_shape, self.domain_shape) if transposed else (self.domain_shape, self.range_shape)
        matrix = match(self.matrix, x)
        dtype = torch.promote_types(matrix.dtype, x.dtype)
        matrix, flat = matrix.to(dtype), x.to(dtype).flatten(-len(given))
        if matrix.layout == torch.strided:
            with exact(x):
                return (flat @ (matrix.conj() if transposed else matrix.T)).unflatten(-1, made)
        entries = matrix.to_sparse_coo().coalesce()
        (target, source), values = entries.indices(), entries.values()
        if transposed:
            target, source, values = source, target, values.conj()
        result = flat.new_zeros(*flat.shape[:-1], math.prod(made))
        return result.index_add(-1, target, flat[..., source] * values).unflatten(-1, made)

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return ()

    @property
    def _lists_rows(self) -> bool:
        return self._sparse is not None and not from_outside(self, "forward")

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        if self._sparse is None or not self._lists_rows:
            return super()._rows(rows, dtype)
        return self._sparse.take(rows).to(dtype)

    @property
    def _keeps_subsets(self) -> bool:  # type: ignore[override]
        """Only those that are cut from the matrix."""
        can_cut = self._function is None and (self._sparse is not None or self.matrix.layout == torch.strided)
        return can_cut and not self.lists_events and not from_outside(self, "forward")

    def _subset(self, views: Views) -> LinearOperator:
        if not self._keeps_subsets:
            return super()._subset(views)
        rows = torch.arange(math.prod(self.range_shape), device="cpu").view(self.range_shape)[views]
        part = self.matrix[rows.flatten()] if self._sparse is None else self._sparse.take(rows.flatten())
        operator = MatrixOperator(part, self.domain_shape, rows.shape, backend=self.backend)
        operator._anchor, operator._model = self._anchor, self._model
        return operator
