"""What the projectors share."""

from typing import Any

from torch import Tensor

from diffrecon.geometry import Grid
from diffrecon.operators._compiled import CompiledMap, Factory
from diffrecon.operators._linear import LinearOperator, Views


class KernelProjector(LinearOperator):
    """A geometry and a grid, served by one kernel. Subclasses take ``(geometry, grid, backend)``."""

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

    def _batch_shape(self, like: Tensor) -> tuple[int, ...]:
        return ()

    def _subset(self, views: Views) -> LinearOperator:
        def build() -> LinearOperator:
            part = type(self)(self.geometry.subset(views), self.grid, self.backend)  # type: ignore[call-arg]
            return part.to(self._anchor)

        if isinstance(views, slice):  # solvers ask for the same subsets at every call
            return self._cached((views.start, views.stop, views.step), self._anchor, build)
        return build()
