"""The model of coincidence counts on any rays: normalisation, attenuation, projection and resolution."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.tables.sparse_rows import SparseRows
from diffrecon._modules import hold
from diffrecon._tensors import match, safe_divide, take_views
from diffrecon.geometry import Grid, Invert, fill_bins, learned_tensors, rays_in_each_bin
from diffrecon.operators._blur import GaussianBlur
from diffrecon.operators.compiling.outside import eagerly
from diffrecon.operators.core.arguments import broadcastable
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import remembered
from diffrecon.operators.core.replacing import Shapes
from diffrecon.operators.core.rows import lists_rows, sparse_rows
from diffrecon.operators.core.views import Views
from diffrecon.operators.emission.attenuation import attenuation_map, on_grid


def physics_shapes(scanner: Any, grid: Grid) -> Shapes:
    return {"attenuation": grid.shape, "normalization": scanner.shape, "resolution": ()}


class CoincidenceProjector(LinearOperator):
    """``normalization * exp(-∫ attenuation) * rays(blur(x))``, for the pixels that are ``inside``.

    ``rays`` is the bare projector of the geometry, and ``lines`` the one that integrates the attenuation. It starts
    without the three parts of the physics, which ``replace`` brings.
    """

    attenuation: Tensor | None
    normalization: Tensor | None
    gains: Tensor | None
    inside: Tensor | None
    blur: GaussianBlur | None
    _is_opaque = True
    _keeps_subsets = True

    _is_unsigned = True

    def __init__(self, geometry: Any, grid: Grid, backend: str, rays: LinearOperator, lines: LinearOperator) -> None:
        super().__init__(grid.shape, geometry.shape)
        self.grid, self.backend = grid, backend
        self.scanner = geometry  # whose bins the normalisation has
        self._take_rays(geometry, rays, lines)
        self._model = rays._model
        self.blur = None
        hold(self, "attenuation", None)
        hold(self, "normalization", None)
        hold(self, "inside", None)

    def _take_rays(self, geometry: Any, rays: LinearOperator, lines: LinearOperator) -> None:
        self.geometry, self.range_shape = geometry, geometry.shape
        self.rays, self.lines = rays, lines
        gains = rays_in_each_bin(geometry)
        hold(self, "gains", None if gains is None or (gains == 1).all() else gains)

    def replaceable(self) -> Shapes:
        return physics_shapes(self.scanner, self.grid)

    def _change(self, changes: Mapping[str, Any]) -> None:
        if "attenuation" in changes:
            mu = changes["attenuation"]
            hold(self, "attenuation", None if mu is None else attenuation_map(mu, self.grid))
        if "normalization" in changes:
            hold(self, "normalization", broadcastable("normalization", changes["normalization"], self.scanner.shape))
        if "resolution" in changes:
            self.blur = None if changes["resolution"] is None else GaussianBlur(self.grid, changes["resolution"])
        _checks.batches(self._batches())

    def forward(self, x: Tensor) -> Tensor:
        return self._weigh(self.rays(self._clip(x if self.blur is None else self.blur(x))))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._to_image(self.rays.H(self._weigh(y)))

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        factors = self._factors(y.real)
        lines = y if factors is None else self._bridged(safe_divide(y, factors), factors > 0)
        return self._clip(self._from_line_integrals(lines, invert))

    def _bridged(self, lines: Tensor, alive: Tensor) -> Tensor:
        """A bin that never counts says nothing of its line, so it takes its neighbours' or else the next planes'."""
        if _checks.may_look(alive) and alive.all():
            return lines
        alive, axes = alive.expand_as(lines), len(self.range_shape)
        for axis in range(len(self.lines.range_shape) - axes - 1, -axes, -1):
            lines = fill_bins(lines.movedim(axis, -1), alive.movedim(axis, -1)).movedim(-1, axis)
            alive = alive.any(axis, keepdim=True).expand_as(lines)
        return lines

    def _from_line_integrals(self, y: Tensor, invert: Invert) -> Tensor:
        if learned_tensors(self.geometry):  # whose gradients the rays give
            return self.rays.analytic_inverse(y, invert)
        return super().analytic_inverse(y, invert)

    def _clip(self, x: Tensor) -> Tensor:
        return x if self.inside is None else x * self.inside.to(x.device)

    def _to_image(self, x: Tensor) -> Tensor:
        return self._clip(x) if self.blur is None else self.blur(self._clip(x))

    def _weigh(self, y: Tensor) -> Tensor:
        factors = self._factors(y.real)
        return y if factors is None else y * factors

    def _factors(self, like: Tensor) -> Tensor | None:
        """What multiplies each datum's line integral."""

        def compute() -> Tensor | None:
            parts = [] if self.gains is None else [match(self.gains, like)]
            if self.normalization is not None:
                parts.append(self._per_datum(match(self.normalization, like)))
            if self.attenuation is not None:
                mu = self._clip(on_grid(match(self.attenuation, like), self.grid))
                survival = torch.exp(-self.lines(mu))
                timed = len(self.range_shape) > len(self.lines.range_shape)
                parts.append(survival[..., None] if timed else survival)
            return math.prod(parts[1:], start=parts[0]) if parts else None

        return remembered(self, "factors", like, compute)

    def _per_datum(self, sinogram: Tensor) -> Tensor:
        return sinogram

    def _batches(self) -> dict[str, tuple[int, ...]]:
        found = {}
        if self.attenuation is not None:
            found["attenuation"] = tuple(self.attenuation.shape[: -self.grid.ndim])
        if self.normalization is not None:
            found["normalization"] = tuple(self.normalization.shape[: -len(self.scanner.shape)])
        if self.blur is not None:
            found["resolution"] = self.blur.own_batch(self._anchor)
        return found

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return tuple(torch.broadcast_shapes((), *self._batches().values()))

    def _subset(self, views: Views) -> "CoincidenceProjector":
        part = self._shallow_copy()
        part.geometry, part.rays = self.geometry.subset(views), self.rays.subset(views)
        part.range_shape = part.geometry.shape
        part.lines = part.rays if self.lines is self.rays else self.lines.subset(views)
        part.gains = None if self.gains is None else take_views(self.gains, views, len(self.range_shape))
        if self.scanner is self.geometry:
            part.scanner = part.geometry
            if self.normalization is not None:
                hold(part, "normalization", take_views(self.normalization, views, len(self.range_shape)))
        return part

    @property
    def _lists_rows(self) -> bool:
        return lists_rows(self.rays) and self.blur is None and not self.own_batch(self._anchor)

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> SparseRows:
        if not self._lists_rows:
            return super()._rows(rows, dtype)
        matrix, factors = sparse_rows(self.rays, rows, dtype), self._factors(self._like(dtype, "cpu"))
        if self.inside is not None:
            kept = self.inside.cpu().flatten()[matrix.columns % self.inside.numel()]
            matrix = SparseRows(matrix.bounds, matrix.columns, matrix.values * kept, matrix.width)
        if factors is None:
            return matrix
        return matrix.scaled(factors.detach().expand(self.range_shape)[torch.unravel_index(rows, self.range_shape)])

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"


def timed_projector(A: LinearOperator) -> CoincidenceProjector | None:
    """The projector with time-of-flight bins that ``A`` is, or that gives its data from its own image."""
    for part in A.modules():
        is_timed = isinstance(part, CoincidenceProjector) and len(part.range_shape) > len(part.lines.range_shape)
        if is_timed and (part.domain_shape, part.range_shape) == (A.domain_shape, A.range_shape):
            return part  # type: ignore[return-value]
    return None


def line_integrals(A: CoincidenceProjector) -> LinearOperator:
    """From an attenuation map to its integral along each of the projector's lines."""
    return A.lines if A.inside is None else (A.inside * A.lines.H).H


class BareProjector(LinearOperator):
    """A projector of line integrals alone. Given some physics, it becomes the rays of a ``CoincidenceProjector``."""

    geometry: Any
    grid: Grid
    backend: str

    _is_unsigned = True

    def replaceable(self) -> Shapes:
        return physics_shapes(self.geometry, self.grid)

    @eagerly
    def replace(self, **changes: Any) -> LinearOperator:
        self._check_replaceable(changes)
        whole = CoincidenceProjector(self.geometry, self.grid, self.backend, self, self._lines())
        whole._anchor = self._anchor
        return whole.replace(**changes)

    def _lines(self) -> LinearOperator:
        """The projector that integrates an attenuation map along the same lines."""
        return self
