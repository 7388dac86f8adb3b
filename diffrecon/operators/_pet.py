"""The model of coincidence counts: normalisation, attenuation, projection and resolution."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.rows import Rows
from diffrecon._settings import Real
from diffrecon._tensors import Array, as_tensor, hold, match, take_views
from diffrecon.geometry import Grid, ListMode, PETScanner
from diffrecon.operators._attenuation import attenuation_map, on_grid
from diffrecon.operators._blur import GaussianBlur
from diffrecon.operators._linear import LinearOperator, Views
from diffrecon.operators._moving import MovingProjector
from diffrecon.operators._rays import fixed_projector
from diffrecon.operators._scanner import axial_sensitivity


def ray_projector(geometry: Any, grid: Grid, backend: str) -> LinearOperator:
    return (MovingProjector if getattr(geometry, "_followed", None) else fixed_projector)(geometry, grid, backend)


def _untimed(geometry: Any) -> Any:
    if geometry._windows() is None:
        return geometry
    return geometry._untimed() if isinstance(geometry, ListMode) else geometry.replace(tof=None)


class CoincidenceProjector(LinearOperator):
    """``normalization * exp(-∫ attenuation) * rays(blur(x))``, for pixels inside the ring.

    ``rays`` is the bare projector of the geometry, and ``lines`` the one that integrates the attenuation.
    """

    attenuation: Tensor | None
    normalization: Tensor | None
    gains: Tensor | None
    inside: Tensor | None

    def __init__(
        self,
        geometry: Any,
        grid: Grid,
        backend: str,
        rays: LinearOperator | None,
        attenuation: Any,
        normalization: Array | None,
        resolution: Real | None,
    ) -> None:
        super().__init__(grid.shape, geometry.shape)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self.scanner = geometry.scanner if isinstance(geometry, ListMode) else geometry
        self.rays = ray_projector(geometry, grid, backend) if rays is None else rays
        self._model = self.rays._model
        plain = rays is None and geometry._windows() is None
        self.lines = self.rays if plain or attenuation is None else ray_projector(_untimed(geometry), grid, backend)
        self.blur = None if resolution is None else GaussianBlur(grid, resolution)
        hold(self, "attenuation", None if attenuation is None else attenuation_map(attenuation, grid))
        if normalization is not None:
            normalization = as_tensor("normalization", normalization)
            _checks.broadcasts("normalization", normalization, self.scanner.shape)
            _checks.finite("normalization", normalization)
        hold(self, "normalization", normalization)
        gains, inside = geometry._gains(), None
        if isinstance(self.scanner, PETScanner):
            y, x = grid._plane.coordinates()
            inside = torch.hypot(y[:, None], x) < self.scanner.radius
        hold(self, "gains", None if gains is None or (gains == 1).all() else gains)
        hold(self, "inside", None if inside is None or inside.all() else inside)

    def forward(self, x: Tensor) -> Tensor:
        return self._weigh(self.rays(self._clip(x if self.blur is None else self.blur(x))))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._to_image(self.rays.H(self._weigh(y)))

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
                survival = torch.exp(-self.lines(self._clip(on_grid(match(self.attenuation, like), self.grid))))
                parts.append(survival[..., *(None,) * (len(self.range_shape) - len(self.lines.range_shape))])
            return math.prod(parts[1:], start=parts[0]) if parts else None

        return self._cached("factors", like, compute)

    def _per_datum(self, sinogram: Tensor) -> Tensor:
        return sinogram

    def _batch_shape(self, like: Tensor) -> tuple[int, ...]:
        parts = (self.attenuation, self.grid.ndim), (self.normalization, len(self.scanner.shape))
        return tuple(torch.broadcast_shapes((), *(t.shape[:-ndim] for t, ndim in parts if t is not None)))

    def _subset(self, views: Views) -> LinearOperator:
        return self._kept_subset(views, lambda: self._part(views))

    def _part(self, views: Views) -> "CoincidenceProjector":
        part = self._shallow_copy()
        part.geometry, part.rays = self.geometry.subset(views), self.rays._subset(views)
        part.range_shape = part.geometry.shape
        part.lines = part.rays if self.lines is self.rays else self.lines._subset(views)
        part.gains = None if self.gains is None else take_views(self.gains, views, len(self.range_shape))
        if self.scanner is self.geometry:
            part.scanner = part.geometry
            if self.normalization is not None:
                part._parameters.pop("normalization", None)
                hold(part, "normalization", take_views(self.normalization, views, len(self.range_shape)))
        return part

    @property
    def _lists_rows(self) -> bool:
        return self.rays._lists_rows and self.blur is None and not self._batch_shape(self._anchor)

    def _rows(self, rows: Tensor, dtype: torch.dtype) -> Rows:
        if not self._lists_rows:
            return super()._rows(rows, dtype)
        matrix, factors = self.rays._rows(rows, dtype), self._factors(self._like(dtype, "cpu"))
        if self.inside is not None:
            kept = self.inside.cpu().flatten()[matrix.columns % self.inside.numel()]
            matrix = Rows(matrix.bounds, matrix.columns, matrix.values * kept, matrix.width)
        if factors is None:
            return matrix
        return matrix.scaled(factors.detach().expand(self.range_shape)[torch.unravel_index(rows, self.range_shape)])

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"


class ListModeProjector(CoincidenceProjector):
    """The scanner's row for each event. Its sensitivity is the whole scanner's; a subset's is its share of that."""

    _lists_events = True
    _share = 1.0

    def _per_datum(self, sinogram: Tensor) -> Tensor:
        return self.geometry.sample(sinogram)

    def _part(self, views: Views) -> CoincidenceProjector:
        part = super()._part(views)
        share = self._share * len(part.geometry) / max(len(self.geometry), 1)
        vars(part).update(_share=share, _whole=vars(self).get("_whole", self))  # not a submodule
        return part

    def _sensitivity(self, like: Tensor) -> Tensor:
        if (whole := vars(self).get("_whole")) is not None:
            return self._share * whole._shared_sensitivity(like)
        scanner, normalization = self.scanner, self.normalization
        if scanner.tof and (normalization is None or normalization.shape[-1:].numel() == 1):
            # The bins of a line sum to the line.
            scanner = scanner.replace(tof=None)
            normalization = normalization if normalization is None or not normalization.ndim else normalization[..., 0]
        if self.attenuation is None and normalization is None and scanner.rings > 1:
            return self._to_image(axial_sensitivity(scanner, self.grid, self.backend, like))
        total, size = like.new_zeros(()), max(1, (1 << 22) // math.prod(scanner.shape[1:]))
        for first in range(0, scanner.shape[0], size):
            views = slice(first, first + size)
            part = CoincidenceProjector(
                scanner.subset(views), self.grid, self.backend, None, self.attenuation, None, None
            )
            weights = (
                like.new_ones(()) if normalization is None else take_views(normalization, views, len(scanner.shape))
            )
            total = total + part.H(match(weights, like) * like.new_ones(part.range_shape))
        return self._to_image(total)
