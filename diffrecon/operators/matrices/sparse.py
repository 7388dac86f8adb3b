"""Checking a sparse matrix. Neither torch nor SciPy does so by default, and the kernels trust every index."""

from typing import Any

import torch
from torch import Tensor

_MOST_COLUMNS = 2**31 - 1  # the kernels' indices have 32 bits


def check_indices(matrix: Any) -> None:
    """Raise ValueError if a torch or SciPy sparse matrix names an entry outside its shape."""
    if max(matrix.shape) > _MOST_COLUMNS:
        raise ValueError(f"matrix may have at most {_MOST_COLUMNS:,} rows and columns, got shape {tuple(matrix.shape)}")
    if isinstance(matrix, Tensor):
        _check_torch(matrix.detach())
    else:
        _check_scipy(matrix)


def _check_torch(matrix: Tensor) -> None:
    if matrix.dense_dim():
        raise ValueError("matrix must be sparse in both axes; convert it with .to_dense().to_sparse()")
    if matrix.layout == torch.sparse_coo:
        for name, index, size in zip(("row", "column"), matrix._indices(), matrix.shape):
            _check_range(name, index, size)
        return
    block = matrix.values().shape[1:] or (1, 1)
    rows, columns = (size // side for size, side in zip(matrix.shape, block))
    if matrix.layout in (torch.sparse_csr, torch.sparse_bsr):
        _check_bounds(matrix.crow_indices(), rows, len(matrix.values()))
        _check_range("column", matrix.col_indices(), columns)
    else:
        _check_bounds(matrix.ccol_indices(), columns, len(matrix.values()))
        _check_range("row", matrix.row_indices(), rows)


def _check_scipy(matrix: Any) -> None:
    if matrix.format == "coo":
        for name, index, size in zip(("row", "column"), matrix.coords, matrix.shape):
            _check_range(name, index, size)
    elif matrix.format in ("csr", "csc", "bsr"):
        rows, columns = (size // side for size, side in zip(matrix.shape, getattr(matrix, "blocksize", (1, 1))))
        by_column = matrix.format == "csc"
        _check_bounds(matrix.indptr, columns if by_column else rows, len(matrix.data))
        _check_range("row" if by_column else "column", matrix.indices, rows if by_column else columns)


def _check_range(name: str, index: Any, size: int) -> None:
    outside = index[(index < 0) | (index >= size)]
    if len(outside):
        raise ValueError(
            f"matrix must have {name} indices from 0 to {size - 1}, got {int(outside[0])} ({len(outside):,} such "
            "entries); leave out padding such as -1"
        )


def _check_bounds(bounds: Any, count: int, entries: int) -> None:
    rising = len(bounds) == count + 1 and bounds[0] == 0 and bool((bounds[1:] >= bounds[:-1]).all())
    if not rising or bounds[-1] != entries:
        raise ValueError(f"matrix must have {count + 1} compressed indices that rise from 0 to its {entries} entries")
