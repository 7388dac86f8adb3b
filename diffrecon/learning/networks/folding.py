"""Layers for networks that are shaped for speed: no convolution runs at the image's full resolution."""

import math
from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

from diffrecon import _checks

# These scale the first weights. Branches start small, so that the features to which they add keep their size.
ENTRY, BRANCH = 0.5, 0.3


def convolution(ndim: int, before: int, after: int, size: int, stride: int = 1, gain: float = 1.0) -> nn.Module:
    layer = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1](before, after, size, stride, padding=(size - stride) // 2)
    return _initialized(layer, gain / math.sqrt(before * size**ndim))


def enlargement(ndim: int, before: int, after: int) -> nn.Module:
    layer = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)[ndim - 1](before, after, 2, 2)
    return _initialized(layer, BRANCH / math.sqrt(before))


def _initialized(layer: nn.Module, deviation: float) -> nn.Module:
    nn.init.normal_(layer.get_parameter("weight"), std=deviation)
    nn.init.zeros_(layer.get_parameter("bias"))
    return layer


def folded(images: Tensor, levels: int) -> Tensor:
    """``(channels, samples, *image)`` at half the resolution, with each block's pixels as channels, stored last.

    Zeros make up a size that this many levels can halve.
    """
    margins = [size for length in reversed(images.shape[2:]) for size in (0, -length % 2**levels)]
    images = functional.pad(images, margins) if any(margins) else images
    channels, samples, *shape = images.shape
    split = images.reshape(channels, samples, *(size for length in shape for size in (length // 2, 2)))
    coarse, within = range(2, split.ndim, 2), range(3, split.ndim, 2)
    return split.permute(1, *coarse, 0, *within).flatten(1 + len(shape)).movedim(-1, 1)


def unfolded(features: Tensor) -> Tensor:
    """One image ``(samples, *image)`` from the channels that hold its blocks' pixels."""
    samples, _, *shape = features.shape
    ndim = len(shape)
    split = features.unflatten(1, (2,) * ndim)
    interleaved = [axis for k in range(1, ndim + 1) for axis in (ndim + k, k)]
    return split.permute(0, *interleaved).reshape(samples, *(2 * length for length in shape))


def check_widths(widths: Sequence[int]) -> list[int]:
    if not isinstance(widths, (list, tuple)) or not 1 <= len(widths) <= 8:
        raise ValueError(f"widths must list the channels of one to eight levels, such as [32, 48], got {widths!r}")
    return [_checks.integer("each of widths", width, 1, 512) for width in widths]
