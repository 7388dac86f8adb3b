"""The network of a cascade's stage."""

import itertools
from collections.abc import Sequence

from torch import Tensor, nn
from torch.nn import functional

from diffrecon.learning.networks.folding import BRANCH, ENTRY, convolution, enlargement, folded, unfolded
from diffrecon.learning.networks.neighbours import AcrossSlices


class _Residual(nn.Module):
    def __init__(self, ndim: int, width: int) -> None:
        super().__init__()
        self.first = convolution(ndim, width, width, 3)
        self.second = convolution(ndim, width, width, 3, gain=BRANCH)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(functional.silu(self.first(x)))


class RecurrentNet(nn.Module):
    """A residual U-Net that adds to a memory at each of its resolutions, and reads a correction from the finest."""

    neighbours = 0  # as in a checkpoint that holds the whole network, and names none

    def __init__(self, inputs: int, widths: Sequence[int], blocks: int, ndim: int, neighbours: int = 0) -> None:
        super().__init__()
        pairs = list(itertools.pairwise(widths))
        self.enter = convolution(ndim, inputs * 2**ndim, widths[0], 3, gain=ENTRY)
        self.down = nn.ModuleList(convolution(ndim, fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.up = nn.ModuleList(enlargement(ndim, coarse, fine) for fine, coarse in pairs)
        self.blocks = nn.ModuleList(nn.Sequential(*(_Residual(ndim, w) for _ in range(blocks))) for w in widths)
        self.leave = convolution(ndim, widths[0], 2**ndim, 1, gain=0.0)
        self.neighbours = neighbours
        self.across = nn.ModuleList(AcrossSlices(w, neighbours) for w in widths) if neighbours else None

    def forward(self, images: Tensor, memory: Sequence[Tensor], slices: int = 1) -> tuple[Tensor, list[Tensor]]:
        """From images ``(inputs, samples, *image)`` and the memory, empty at first: a correction and a new memory.

        Each run of ``slices`` samples is one volume.
        """
        shape, features = images.shape[2:], folded(images, len(self.blocks))

        levels = []
        for k, layer in enumerate([self.enter, *self.down]):
            features = layer(features) + memory[k] if memory else layer(features)
            features = self.across[k](features, slices) if self.neighbours and self.across else features
            levels.append(features)
        for k in reversed(range(len(levels))):
            from_below = levels[k] + self.up[k](levels[k + 1]) if k < len(self.up) else levels[k]
            levels[k] = self.blocks[k](from_below)
        return unfolded(self.leave(levels[0]))[:, *map(slice, shape)], levels
