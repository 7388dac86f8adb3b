"""Frames that are mixtures of a few images."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon import _checks
from diffrecon._settings import Real
from diffrecon._tensors import Array, exact, precise, root, safe_divide
from diffrecon.priors._base import Prior
from diffrecon.priors._guide import GivenGuide
from diffrecon.priors._splitting import shrinkage


def _thresholded(matrices: Tensor, threshold: Tensor) -> Tensor:
    """With each singular value lowered. ``threshold`` has an axis for those.

    Torch's own gradient of a decomposition is infinite where values repeat, as in air. This one is not: the Gram
    matrix enters once more to first order, with the divided differences of the gains (Daleckii and Krein).
    """
    wide = precise(matrices)
    gram = wide @ wide.mH
    squares, vectors = torch.linalg.eigh(gram.detach())
    sizes, threshold = root(squares.clamp_min(0)), precise(threshold)
    gains = 1 - shrinkage(sizes, threshold)
    middle = torch.diag_embed(gains).to(gram.dtype)
    if gram.requires_grad:
        clipped = sizes.maximum(threshold.detach())
        a, b, low, high = sizes[..., :, None], sizes[..., None, :], clipped[..., :, None], clipped[..., None, :]
        passed = torch.where(a == b, (a == low).to(a), safe_divide((low - high).abs(), (a - b).abs()))
        slopes = passed * safe_divide(threshold.detach()[..., None], low * high * (a + b))
        middle = middle + slopes * (vectors.mH @ (gram - gram.detach()) @ vectors)
    return (vectors @ middle @ vectors.mH @ wide).to(matrices.dtype)


class LowRank(Prior):
    """``weight`` times the sum of the singular values of the matrix of frames by pixels.

    Liang, IEEE ISBI, 988 (2007); in blocks, Trzasko and Manduca, Proc. ISMRM, 4371 (2011). Images are
    ``(..., frames, *image)``, as those of ``dr.Dynamic``. Of any other, the first axis counts as the frames. It is for
    ``FISTA``, ``ADMM`` and ``PDHG``, through which it gives first derivatives only.

    Args:
        weight: The prior's strength.
        block: The side of the blocks of pixels that each have a matrix of their own. By default there is one for all.

    Example:
        >>> dr.priors.LowRank(weight=1.0)(torch.tensor([[[3.0, 0.0]], [[4.0, 0.0]]])).round()
        tensor(5.)
    """

    def __init__(self, weight: Real, block: int | None = None) -> None:
        super().__init__(weight)
        self.block = None if block is None else _checks.integer("block", block)

    def forward(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        """As for ``Prior``, but ``ndim`` counts the frames' axis too, and is 3 by default."""
        return super().forward(x, iteration, ndim or 3, guide)

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return torch.linalg.svdvals(self._blocks(x, ndim).flatten(1 - ndim)).flatten(-ndim).sum(-1)

    def prox(self, x: Tensor, step: Tensor, iteration: int, ndim: int) -> Tensor:
        blocks, axes = self._blocks(x, ndim), ndim - 1
        with exact(x):
            lowered = _thresholded(blocks.flatten(-axes), step).view(blocks.shape)
        tiled = lowered.movedim(tuple(range(-2 * axes - 1, 0)), _tiling(axes))
        whole = tiled.reshape(
            *x.shape[:-axes], *(a * b for a, b in zip(tiled.shape[-2 * axes :: 2], blocks.shape[-axes:]))
        )
        for axis in range(-axes, 0):
            whole = whole.narrow(axis, 0, x.shape[axis])
        return whole

    def _blocks(self, x: Tensor, ndim: int) -> Tensor:
        """``(..., *blocks, frames, *block)``. Zeros fill those at the far edges, which changes no singular value."""
        if ndim < 2:
            raise ValueError("LowRank needs frames of images, got 1D ones; use it with dr.Dynamic")
        sizes, axes = x.shape[1 - ndim :], ndim - 1
        sides = [min(self.block or size, size) for size in sizes]
        whole = pad(x, [more for size, side in zip(sizes[::-1], sides[::-1]) for more in (0, -size % side)])
        cut = [part for size, side in zip(whole.shape[-axes:], sides) for part in (size // side, side)]
        return whole.reshape(*x.shape[:-axes], *cut).movedim(_tiling(axes), tuple(range(-2 * axes - 1, 0)))

    def _has_kinks(self) -> bool:
        return True


def _tiling(axes: int) -> tuple[int, ...]:
    """Where the blocks, the frames and a block's pixels lie in an image whose every axis is cut in two."""
    return *range(-2 * axes, 0, 2), -2 * axes - 1, *range(1 - 2 * axes, 0, 2)
