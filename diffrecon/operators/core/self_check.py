"""``A.check()``."""

from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import match
from diffrecon.geometry import Geometry, ListedRays
from diffrecon.operators.core.hooks import from_outside, overrides
from diffrecon.operators.core.rows import dense_rows, has_own_rows
from diffrecon.operators.core.views import WithViews

_ROWS = 64  # enough that some cross the image
_TOLERANCE = 1e-4  # relative; an operator may round to float32 inside


@torch.no_grad()
def check_operator(A: Any, like: Tensor) -> None:
    random = torch.Generator().manual_seed(0)
    batch = (2, *A.own_batch(like))
    kind = torch.complex128 if A(like.new_zeros(A.domain_shape)).is_complex() else torch.float64

    def draw(shape: tuple[int, ...]) -> Tensor:
        return match(torch.randn(*batch, *shape, generator=random, dtype=kind, device="cpu"), like)

    x, y = draw(A.domain_shape), draw(A.range_shape)
    _check_samples("forward", A, x, y.shape)
    _check_samples("adjoint", A.H, y, x.shape)
    left, right = (A(x).conj() * y).sum(), (x.conj() * A.H(y)).sum()
    if not (left - right).abs() <= _TOLERANCE * A(x).norm():
        raise ValueError(
            f"adjoint must be the conjugate transpose of forward, got <Ax, y> = {left:.6g} and <x, A.H y> = {right:.6g}"
        )
    _check_subset(A, x)
    _check_geometry(getattr(A, "geometry", None))
    _check_rows(A, x[0])


def _agree(result: Tensor, wanted: Tensor) -> bool:
    return result.shape == wanted.shape and torch.allclose(result, wanted, atol=_TOLERANCE * float(wanted.abs().max()))


def _check_samples(name: str, A: Any, x: Tensor, shape: torch.Size) -> None:
    result = A(x)
    if result.shape != shape or not _agree(result[1], A(x[1])):
        raise ValueError(
            f"{name} must map each sample by itself, to shape {tuple(shape)} here; got {tuple(result.shape)}"
        )


def _check_subset(A: Any, x: Tensor) -> None:
    if not overrides(type(A), WithViews, "subset"):
        return
    count, axis = A.range_shape[0], -len(A.range_shape)
    for views in (slice(count - 1, None, 2), slice(0, None, 2), torch.tensor([count - 1, 0], device="cpu")):
        wanted = A(x).movedim(axis, 0)[views].movedim(0, axis)
        if not _agree(A.subset(views)(x), wanted):
            raise ValueError(f"subset(views) must give those views of the data, and does not for {views}")


def _check_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry) or not from_outside(geometry, "subset"):
        return
    views = slice(geometry.shape[0] // 2, None, 2)
    given, wanted = ListedRays.of(geometry.subset(views)), ListedRays.of(geometry).subset(views)
    if not all(map(_agree, given.rays(), wanted.rays())):
        raise ValueError(f"{type(geometry).__name__}.subset(views) must have the rays of those views, and does not")


def _check_rows(A: Any, x: Tensor) -> None:
    if not has_own_rows(A):
        return
    data = A(x).flatten(-len(A.range_shape))
    rows = torch.randint(data.shape[-1], (_ROWS,), generator=torch.Generator().manual_seed(0), device="cpu")
    products = (dense_rows(A, rows, x) * x.flatten(-len(A.domain_shape))[..., None, :]).sum(-1)
    if not _agree(products, data[..., rows]):
        raise ValueError("matrix_rows(rows) must give the rows of forward's matrix, with data and image flattened")
