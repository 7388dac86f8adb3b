"""An operator's rows, in the forms that the row-action solvers take. A user's ``matrix_rows`` comes first."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon._tensors import as_tensor, match, nearest_dtype
from diffrecon.operators.core.hooks import overrides
from diffrecon.operators.core.module import OperatorModule
from diffrecon.operators.matrices.sparse import check_indices

_ENTRIES_AT_ONCE = 1 << 22  # of dense rows
_SAMPLED, _SMALL = 256, 4096  # rows that stand for a matrix's size, and a matrix too small to worry about
_BYTES_PER_ENTRY = 28  # a float64 value and an int32 column, twice, and room to sort them


class WithRows(OperatorModule):
    def matrix_rows(self, rows: Tensor) -> Tensor:
        """``(len(rows), pixels)``, dense or sparse: these rows of the matrix, with data and image flattened.

        ``ART`` and ``MART`` go through them. By default each costs a back-projection.
        """
        if self._lists_rows:
            return self._rows(rows, self._anchor.dtype).to_torch()
        return self._dense_rows(rows, self._like())

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        """The matrix as a CSR tensor on the CPU, with rows and columns in flattened order."""
        every, dtype = torch.arange(math.prod(self.range_shape), device="cpu"), dtype or self._anchor.dtype
        check_matrix_size(len(every), lambda rows: sparse_rows(self, rows, dtype))
        return sparse_rows(self, every, dtype).to_torch()

    @property
    def _lists_rows(self) -> bool:
        """Whether ``_rows`` is cheap."""
        return False

    @torch.no_grad()
    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        """Sparse rows, by default from dense ones."""
        like = self._like(nearest_dtype(dtype, self._anchor.device))
        if batch := self.own_batch(like):
            raise ValueError(f"a matrix needs an operator without a batch, got one with batch shape {batch}")
        blocks = (self._dense_rows(part, like).cpu() for part in rows.split(_block_size(self)))
        joined = SparseRows.join([SparseRows.from_dense(block) for block in blocks])
        return joined if like.dtype == dtype else joined.to(dtype)

    def _dense_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        """By default, each row as the back-projection of a single datum."""
        units = like.new_zeros(len(rows), math.prod(self.range_shape)).scatter(1, rows.to(like.device)[:, None], 1)
        batch = self.own_batch(like)
        units = units.view(-1, *(1,) * len(batch), *self.range_shape).expand(-1, *batch, *self.range_shape)
        return self.H(units).flatten(1 + len(batch)).movedim(0, -2).conj()  # type: ignore[operator]


def has_own_rows(A: Any) -> bool:
    return overrides(type(A), WithRows, "matrix_rows")


def lists_rows(A: Any) -> bool:
    """Whether rows are cheap. If not, each costs a whole back-projection."""
    return has_own_rows(A) or A._lists_rows


def dense_rows(A: Any, rows: Tensor, like: Tensor) -> Tensor:
    """``(..., len(rows), pixels)``, differentiable and on the device of ``like``."""
    if not has_own_rows(A):
        return A._dense_rows(rows, like)
    matrix = match(_own_rows(A, rows).to_dense(), like)
    return matrix.to(torch.promote_types(matrix.dtype, like.dtype))


def sparse_rows(A: Any, rows: Tensor, dtype: torch.dtype) -> SparseRows:
    """On the CPU, outside autograd."""
    if not has_own_rows(A):
        return A._rows(rows, dtype)
    parts = [_own_rows(A, part).detach().cpu() for part in rows.split(_block_size(A))]
    compressed = [(SparseRows.from_dense if m.layout == torch.strided else SparseRows.from_torch)(m) for m in parts]
    joined = SparseRows.join(compressed)
    return joined.to(torch.promote_types(dtype, torch.complex64) if joined.values.is_complex() else dtype)


def _own_rows(A: Any, rows: Tensor) -> Tensor:
    matrix = as_tensor("matrix_rows(rows)", A.matrix_rows(rows))
    if matrix.shape[-2:] != (shape := (len(rows), math.prod(A.domain_shape))):
        raise ValueError(f"{type(A).__name__}.matrix_rows must return shape {shape}, got {tuple(matrix.shape)}")
    if matrix.layout != torch.strided:
        check_indices(matrix)
    return matrix


def _block_size(A: Any) -> int:
    return max(1, _ENTRIES_AT_ONCE // max(math.prod(A.domain_shape), math.prod(A.range_shape)))


def check_matrix_size(count: int, build: Callable[[Tensor], SparseRows]) -> None:
    """Judge a sparse matrix of ``count`` rows from a sample of them, before it is built."""
    if count > _SMALL:
        rows = torch.randint(count, (_SAMPLED,), generator=torch.Generator().manual_seed(0), device="cpu")
        check_entries(len(build(rows).values) * count / len(rows))


def check_entries(entries: float) -> None:
    what = f"a matrix of about {entries:,.0f} entries, with its transpose,"
    _checks.fits_memory(what, _BYTES_PER_ENTRY * entries, "model='joseph' marches along the rays and stores no matrix")
