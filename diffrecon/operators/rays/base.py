"""What the projectors share."""

import math
from typing import Any

from torch import Tensor

from diffrecon.geometry import Grid
from diffrecon.operators.core.kernel_autograd import CompiledMap, Factory
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.core.memory import remembered
from diffrecon.operators.core.views import Views
from diffrecon.operators.emission.coincidence import BareProjector


class KernelProjector(BareProjector):
    """A geometry and a grid, served by one kernel. Subclasses take ``(geometry, grid, backend)``."""

    _keeps_subsets = True

    def __init__(self, geometry: Any, grid: Grid, backend: str, factory: Factory) -> None:
        super().__init__(grid.shape, geometry.shape)
        self.geometry, self.grid, self.backend = geometry, grid, backend
        self._map = CompiledMap(factory, backend, self.domain_shape, self.range_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(y, transposed=True)

    def extra_repr(self) -> str:
        return f"{self.geometry}, {self.grid}"

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return ()

    def _subset(self, views: Views) -> LinearOperator:
        part = type(self)(self.geometry.subset(views), self.grid, self.backend)  # type: ignore[call-arg]
        return part.to(self._anchor)


class MarchingProjector(KernelProjector):
    """One whose reference kernel lists each ray's pixels, so that a row needs no back-projection."""

    def _reference(self, like: Tensor) -> Any:
        raise NotImplementedError

    def _taps(self, rows: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
        """Flat pixel indices and their weights for these rows."""
        return remembered(self, "reference", like, lambda: self._reference(like)).taps(rows.to(like.device))

    def _dense_rows(self, rows: Tensor, like: Tensor) -> Tensor:
        empty = like.real.new_zeros(len(rows), math.prod(self.domain_shape))
        return empty.scatter_add(1, *self._taps(rows, like.real)).to(like)
