"""A linear map given by each output's inputs and weights, applied in bounded memory."""

from collections.abc import Iterator

from torch import Tensor

_CPU_ENTRIES, _DEVICE_ENTRIES = 1 << 20, 1 << 24


class Taps:
    """Subclasses say what each output reads. The transpose follows, so it is exact."""

    def __init__(self, outputs: int, inputs: int, width: int) -> None:
        self.outputs, self.inputs, self.width = outputs, inputs, width

    def taps(self, outputs: slice | Tensor) -> tuple[Tensor, Tensor]:
        """Flat input indices and their weights, both ``(outputs, width)``."""
        raise NotImplementedError

    def _chunks(self, like: Tensor) -> Iterator[slice]:
        budget = _CPU_ENTRIES if like.device.type == "cpu" else _DEVICE_ENTRIES
        size = max(1, budget // (self.width * len(like)))
        return (slice(first, min(first + size, self.outputs)) for first in range(0, self.outputs, size))

    def forward(self, x: Tensor) -> Tensor:
        y = x.new_empty(len(x), self.outputs)
        for chunk in self._chunks(x):
            index, weight = self.taps(chunk)
            y[:, chunk] = (x[:, index] * weight).sum(-1)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        x = y.new_zeros(len(y), self.inputs)
        for chunk in self._chunks(y):
            index, weight = self.taps(chunk)
            x.index_add_(1, index.flatten(), (y[:, chunk, None] * weight).flatten(1))
        return x
