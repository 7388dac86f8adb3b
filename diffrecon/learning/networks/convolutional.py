"""Small convolutional networks. Their last layer starts at zero, so an untrained one changes nothing."""

import itertools

import torch
from torch import Tensor, nn
from torch.nn import functional

from diffrecon import _checks
from diffrecon.learning.networks.neighbours import AcrossSlices, as_slices, as_volumes, check_neighbours


def layers(ndim: int, *widths: int, final: bool = False) -> nn.Sequential:
    """3 × 3 convolutions between these widths, each followed by a smooth activation unless it is the ``final`` one."""
    convolution, parts = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1], nn.Sequential()
    for k, (before, after) in enumerate(itertools.pairwise(widths), 2):
        parts.append(layer := convolution(before, after, 3, padding=1))
        nn.init.zeros_(layer.bias)  # type: ignore[arg-type]
        if final and k == len(widths):
            nn.init.zeros_(layer.weight)
        else:
            nn.init.kaiming_normal_(layer.weight)
            parts.append(nn.SiLU())
    return parts


def channels_last(x: Tensor) -> Tensor:
    """The layout in which convolutions run fastest."""
    return x.movedim(1, -1).contiguous().movedim(-1, 1)


def check_guides(guides: int) -> int:
    return _checks.integer("guides", guides, 0, 64)


class ConvNet(nn.Module):
    """A plain stack of convolutions, from ``(samples, channels + guides, *image)`` to the image's channels.

    Args:
        width: Channels of the hidden layers.
        depth: How many convolutions.
        ndim: 2 or 3.
        residual: Add the input, so that it starts as the identity, as a denoiser should. Without this it starts at
            zero, as an ``Energy`` or a ``Gradient`` should.
        guides: How many side images follow the image's own channels.
        channels: Of the image: 2 for a complex one with ``complex="channels"``.
        neighbours: A 2D network then takes volumes, and sees this many slices on either side of each. Untrained, they
            add nothing, so it can start from the weights of one that was trained on slices.

    Example:
        >>> dr.learning.ConvNet()(torch.ones(1, 1, 2, 2)).detach()
        tensor([[[[1., 1.],
                  [1., 1.]]]])
    """

    guides, channels, neighbours = 0, 1, 0

    def __init__(
        self,
        width: int = 24,
        depth: int = 5,
        ndim: int = 2,
        residual: bool = True,
        guides: int = 0,
        channels: int = 1,
        neighbours: int = 0,
    ) -> None:
        super().__init__()
        self.width, self.depth = _checks.integer("width", width, 1, 1024), _checks.integer("depth", depth, 2, 64)
        self.ndim, self.residual = _checks.integer("ndim", ndim, 1, 3), residual
        self.guides, self.channels = check_guides(guides), _checks.integer("channels", channels, 1, 64)
        self.layers = layers(ndim, channels + guides, *[width] * (depth - 1), channels, final=True)
        self.neighbours = check_neighbours(neighbours, ndim)
        self.across = AcrossSlices(width, neighbours) if neighbours else None

    def forward(self, x: Tensor) -> Tensor:
        """From ``(samples, channels + guides, *image)`` to ``(samples, channels, *image)``."""
        if self.neighbours and self.across is not None:
            enter, activate, *others = self.layers
            features = activate(self.across(enter(channels_last(as_slices(x))), x.shape[2]))
            change = as_volumes(nn.Sequential(*others)(features), x.shape[2])
        else:
            change = self.layers(channels_last(x))
        return x[:, : self.channels] + change if self.residual else change


class UNet(nn.Module):
    """Ronneberger, Fischer and Brox's U-Net (2015), for images of any size.

    Args:
        width: Channels at full resolution. Each level below has twice as many.
        depth: How many resolutions.
        ndim, residual, guides, channels, neighbours: As for ``ConvNet``.

    Example:
        >>> dr.learning.UNet(ndim=3)(torch.ones(1, 1, 5, 6, 7)).shape
        torch.Size([1, 1, 5, 6, 7])
    """

    guides, channels, neighbours = 0, 1, 0

    def __init__(
        self,
        width: int = 12,
        depth: int = 3,
        ndim: int = 2,
        residual: bool = True,
        guides: int = 0,
        channels: int = 1,
        neighbours: int = 0,
    ) -> None:
        super().__init__()
        self.depth = _checks.integer("depth", depth, 1, 8)
        self.width = _checks.integer("width", width, 1, 4096 >> depth)
        self.ndim, self.residual = _checks.integer("ndim", ndim, 2, 3), residual
        self.guides, self.channels = check_guides(guides), _checks.integer("channels", channels, 1, 64)
        widths = [width << k for k in range(depth)]
        self.down = nn.ModuleList(layers(ndim, before, w, w) for before, w in zip([channels + guides, *widths], widths))
        self.narrow = nn.ModuleList(layers(ndim, 2 * w, w) for w in reversed(widths[:-1]))
        self.up = nn.ModuleList(layers(ndim, w, w) for w in reversed(widths[:-1]))
        self.last = layers(ndim, width, channels, final=True)
        self.neighbours = check_neighbours(neighbours, ndim)
        self.across = AcrossSlices(width, neighbours) if neighbours else None

    def forward(self, x: Tensor) -> Tensor:
        """From ``(samples, channels + guides, *image)`` to ``(samples, channels, *image)``."""
        first, *others = self.down
        features = first(channels_last(as_slices(x) if self.neighbours else x))
        if self.neighbours and self.across is not None:
            features = self.across(features, x.shape[2])
        kept = [features]
        for block in others:
            kept.append(features := block(_halved(features)))
        for narrow, block, skip in zip(self.narrow, self.up, reversed(kept[:-1])):
            doubled = functional.interpolate(narrow(features), scale_factor=2)
            features = block(skip + doubled[tuple(map(slice, skip.shape))])
        change = as_volumes(self.last(features), x.shape[2]) if self.neighbours else self.last(features)
        return x[:, : self.channels] + change if self.residual else change


def _halved(features: Tensor) -> Tensor:
    """By maxima. Torch's 3D pooling on a GPU has had no deterministic gradient, so its two parts are taken in turn."""
    if features.ndim == 4:
        return functional.max_pool2d(features, 2, ceil_mode=True)
    if features.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return functional.max_pool3d(features, 2, ceil_mode=True)
    planes = functional.max_pool2d(features.flatten(1, 2), 2, ceil_mode=True).unflatten(1, features.shape[1:3])
    return functional.max_pool2d(planes.flatten(3), (2, 1), ceil_mode=True).unflatten(3, planes.shape[3:])
