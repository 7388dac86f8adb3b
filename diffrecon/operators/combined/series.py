"""A batch of images as one unknown, so that a prior can join them."""

from torch import Tensor

from diffrecon._tensors import Array
from diffrecon.operators.core.linear import LinearOperator, Map


class Series(LinearOperator):
    def __init__(self, each: LinearOperator, batch: tuple[int, ...]) -> None:
        super().__init__((*batch, *each.domain_shape), (*batch, *each.range_shape))
        self.each, self.batch = each, batch

    def forward(self, x: Tensor) -> Tensor:
        return self.each(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.each.H(y)

    def normal_map(self, weights: Tensor | None = None) -> Map:
        return self.each.normal_map(weights)

    def _has_normal_map(self) -> bool:
        return self.each._has_normal_map()

    def _squared_norm_bound(self, weights: Tensor | None, like: Tensor) -> Tensor | None:
        return None if (bounds := self.each._squared_norm_bound(weights, like)) is None else bounds.max()

    def to_image(self, x: Array, factor: int = 1) -> Tensor:
        return self.each.to_image(x, factor)

    def held_out_shape(self) -> tuple[int, ...]:
        return (*self.batch, *self.each.held_out_shape())

    def _has_complex_entries(self) -> bool:
        return self.each._has_complex_entries()
