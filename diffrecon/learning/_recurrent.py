"""The network of a cascade's stage. It is shaped for speed: no convolution runs at the image's full resolution."""

import itertools
import math
from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

# These scale the first weights. Branches that add to the memory start small, so that it keeps its size over the stages.
_ENTRY, _BRANCH = 0.5, 0.3


def _convolution(ndim: int, before: int, after: int, size: int, stride: int = 1, gain: float = 1.0) -> nn.Module:
    layer = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1](before, after, size, stride, padding=(size - stride) // 2)
    return _initialized(layer, gain / math.sqrt(before * size**ndim))


def _enlargement(ndim: int, before: int, after: int) -> nn.Module:
    layer = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)[ndim - 1](before, after, 2, 2)
    return _initialized(layer, _BRANCH / math.sqrt(before))


def _initialized(layer: nn.Module, deviation: float) -> nn.Module:
    nn.init.normal_(layer.get_parameter("weight"), std=deviation)
    nn.init.zeros_(layer.get_parameter("bias"))
    return layer


class _Residual(nn.Module):
    def __init__(self, ndim: int, width: int) -> None:
        super().__init__()
        self.first = _convolution(ndim, width, width, 3)
        self.second = _convolution(ndim, width, width, 3, gain=_BRANCH)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(functional.silu(self.first(x)))


def _folded(images: Tensor) -> Tensor:
    """``(channels, samples, *image)`` at half the resolution, with each block's pixels as channels, stored last."""
    channels, samples, *shape = images.shape
    split = images.reshape(channels, samples, *(size for length in shape for size in (length // 2, 2)))
    coarse, within = range(2, split.ndim, 2), range(3, split.ndim, 2)
    return split.permute(1, *coarse, 0, *within).flatten(1 + len(shape)).movedim(-1, 1)


def _unfolded(features: Tensor) -> Tensor:
    """One image ``(samples, *image)`` from the channels that hold its blocks' pixels."""
    samples, _, *shape = features.shape
    ndim = len(shape)
    split = features.unflatten(1, (2,) * ndim)
    interleaved = [axis for k in range(1, ndim + 1) for axis in (ndim + k, k)]
    return split.permute(0, *interleaved).reshape(samples, *(2 * length for length in shape))


class RecurrentNet(nn.Module):
    """A residual U-Net that adds to a memory at each of its resolutions, and reads a correction from the finest."""

    def __init__(self, inputs: int, widths: Sequence[int], blocks: int, ndim: int) -> None:
        super().__init__()
        pairs = list(itertools.pairwise(widths))
        self.enter = _convolution(ndim, inputs * 2**ndim, widths[0], 3, gain=_ENTRY)
        self.down = nn.ModuleList(_convolution(ndim, fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.up = nn.ModuleList(_enlargement(ndim, coarse, fine) for fine, coarse in pairs)
        self.blocks = nn.ModuleList(nn.Sequential(*(_Residual(ndim, w) for _ in range(blocks))) for w in widths)
        self.leave = _convolution(ndim, widths[0], 2**ndim, 1, gain=0.0)

    def forward(self, images: Tensor, memory: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        """From images ``(inputs, samples, *image)`` and the memory, empty at first: a correction and a new memory."""
        shape, block = images.shape[2:], 2 ** len(self.blocks)
        margins = [size for length in reversed(shape) for size in (0, -length % block)]
        features = _folded(functional.pad(images, margins) if any(margins) else images)

        levels = []
        for k, layer in enumerate([self.enter, *self.down]):
            features = layer(features) + memory[k] if memory else layer(features)
            levels.append(features)
        for k in reversed(range(len(levels))):
            from_below = levels[k] + self.up[k](levels[k + 1]) if k < len(self.up) else levels[k]
            levels[k] = self.blocks[k](from_below)
        return _unfolded(self.leave(levels[0]))[:, *map(slice, shape)], levels
