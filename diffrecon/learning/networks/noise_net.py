"""A denoiser that is told the noise level."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from diffrecon import _checks
from diffrecon._tensors import per_sample
from diffrecon.learning.networks.folding import BRANCH, check_widths, convolution, enlargement, folded, unfolded
from diffrecon.learning.networks.neighbours import AcrossSlices, as_slices, as_volumes, check_neighbours

_MEAN, _SPREAD = 0.5, 0.5  # of images that are zero in air and about one in tissue
_LEAST_NOISE = 1e-4  # stands in for none, which has no logarithm
_USUAL_NOISE, _LOG_RANGE = 0.06, 2.0  # bring the logarithm of the noise level to about ±1
_MOST = 10.0  # deviations, which no noise exceeds. Far outside its training's range, a network may answer anything.
_EMBEDDING = 16  # features that tell each block the noise level


class _Block(nn.Module):
    """Two convolutions that add to the features. The noise level shifts the threshold between them."""

    def __init__(self, width: int, ndim: int) -> None:
        super().__init__()
        self.first = convolution(ndim, width, width, 3)
        self.shift = nn.Linear(_EMBEDDING, width, bias=False)
        self.second = convolution(ndim, width, width, 3, gain=BRANCH)

    def forward(self, x: Tensor, noise: Tensor) -> Tensor:
        return x + self.second(functional.silu(self.first(x) + per_sample(self.shift(noise), x)))


def _through(blocks: nn.Module, features: Tensor, noise: Tensor) -> Tensor:
    for block in blocks.children():
        features = block(features, noise)
    return features


def _detail(x: Tensor) -> Tensor:
    """Each pixel less the mean of the nine around it in its slice."""
    padded = functional.pad(x, (1, 1, 1, 1, 0, 0)[: 2 * (x.ndim - 2)], mode="replicate")
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return x - (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


class NoiseUNet(nn.Module):
    """A residual U-Net for ``dr.Diffusion``: ``network(x, sigma)`` removes white noise of deviation ``sigma``.

    It takes ``(samples, 1, y, x)`` of any size, with values of about one, and one ``sigma`` for all or one for each
    sample. Its input and output are scaled as by Karras et al. (NeurIPS 2022). It also sees the finest detail in units
    of the noise, so that bfloat16 does not round faint noise away.

    Args:
        widths: Channels at a half of the resolution, at a quarter, and so on.
        blocks: Pairs of convolutions at each level, on the way down and again on the way up.
        ndim, neighbours: As for ``ConvNet``. With either, it takes ``(samples, 1, z, y, x)``.

    Example:
        >>> dr.learning.NoiseUNet()(torch.rand(2, 1, 20, 30), 0.1).shape
        torch.Size([2, 1, 20, 30])
    """

    guides, ndim, neighbours = 0, 2, 0

    def __init__(
        self, widths: Sequence[int] = (48, 64, 96), blocks: int = 2, ndim: int = 2, neighbours: int = 0
    ) -> None:
        super().__init__()
        self.widths, self.blocks = check_widths(widths), _checks.integer("blocks", blocks, 1, 16)
        self.ndim, self.neighbours = _checks.integer("ndim", ndim, 2, 3), check_neighbours(neighbours, ndim)
        pairs = list(itertools.pairwise(widths))
        self.embed = nn.Linear(1, _EMBEDDING)
        self.enter = convolution(ndim, 2 * 2**ndim, widths[0], 3)
        self.before = nn.ModuleList(nn.ModuleList(_Block(width, ndim) for _ in range(blocks)) for width in widths)
        self.down = nn.ModuleList(convolution(ndim, fine, coarse, 2, stride=2) for fine, coarse in pairs)
        self.up = nn.ModuleList(enlargement(ndim, coarse, fine) for fine, coarse in pairs)
        self.after = nn.ModuleList(nn.ModuleList(_Block(width, ndim) for _ in range(blocks)) for width in widths[:-1])
        self.leave = convolution(ndim, widths[0], 2**ndim, 3, gain=0.0)
        self.across = AcrossSlices(widths[0], neighbours) if neighbours else None

    def forward(self, x: Tensor, sigma: Tensor | float) -> Tensor:
        """The images ``x`` without their noise of standard deviation ``sigma``."""
        axes = "z, y, x" if self.neighbours or self.ndim == 3 else "y, x"
        if x.ndim != 3 + axes.count(",") or x.shape[1] != 1:
            raise ValueError(f"x must have the shape (samples, 1, {axes}), got {tuple(x.shape)}")
        sigma = (x.new_ones(()) * sigma).reshape(-1).clamp_min(_LEAST_NOISE)
        if not self.neighbours:
            return self._denoised(x, per_sample(sigma, x), 1)
        slices, each = as_slices(x), sigma.expand(len(x)).repeat_interleave(x.shape[2])
        return as_volumes(self._denoised(slices, per_sample(each, slices), x.shape[2]), x.shape[2])

    def _denoised(self, x: Tensor, sigma: Tensor, slices: int) -> Tensor:
        spread = (sigma**2 + _SPREAD**2).sqrt()
        seen = torch.stack([(x - _MEAN) / spread, torch.asinh(_detail(x) / sigma)])[:, :, 0]
        noise = torch.tanh(self.embed((sigma.view(-1, 1) / _USUAL_NOISE).log() / _LOG_RANGE))

        features = self.enter(folded(seen, len(self.widths)))
        if self.neighbours and self.across is not None:
            features = self.across(features, slices)
        features, skips = _through(self.before[0], features, noise), []
        for down, blocks in zip(self.down, self.before[1:]):
            skips.append(features)
            features = _through(blocks, down(features), noise)
        for up, blocks, skip in zip(self.up[::-1], self.after[::-1], skips[::-1]):
            features = _through(blocks, skip + up(features), noise)
        output = unfolded(self.leave(features))[:, None, *map(slice, x.shape[2:])].to(x.dtype)

        removed = sigma / spread**2 * (x - _MEAN) - _SPREAD / spread * output
        return x - sigma * removed.clamp(-_MOST, _MOST)
