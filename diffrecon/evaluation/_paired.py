"""The task-based figures of merit and tests of Herman and Odhner, IEEE Trans. Med. Imaging 10, 336 (1991)."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, exact
from diffrecon.geometry import Grid
from diffrecon.phantoms import PairedPhantom, Phantom


def _indices(x: Array, phantom: PairedPhantom, grid: Grid) -> Tensor:
    """``(..., pairs, 2)``: the mean over the pixels whose centres lie in each structure."""
    x = as_tensor("x", x)
    _checks.trailing_shape("x", x, grid.shape)
    shapes = [shape for pair in phantom.pairs for shape in pair]
    masks = torch.stack([Phantom([shape], phantom.unit).rasterize(grid, 1) != 0 for shape in shapes]).flatten(1).to(x)
    if not masks.sum(1).all():
        raise ValueError(f"grid must have a pixel centre in every structure, got shape {grid.shape}; use a finer one")
    with exact(x):
        return (x.flatten(-grid.ndim) @ masks.T / masks.sum(1)).unflatten(-1, (-1, 2))


def hits(x: Array, phantom: PairedPhantom, grid: Grid) -> Tensor:
    """``(..., pairs)``: whether the image shows the truly higher structure of each pair as higher.

    Args:
        x: Reconstructions of the phantom, ``(..., *grid.shape)``.
        phantom: One with pairs of structures, such as ``dr.phantoms.paired_brain()``.
        grid: The images' grid. Every structure must hold the centre of some pixel.

    Example:
        >>> brain, grid = dr.phantoms.paired_brain(seed=0), dr.Grid((95, 95))
        >>> dr.evaluation.hits(brain.rasterize(grid), brain, grid).shape
        torch.Size([26])
    """
    higher, lower = _indices(x, phantom, grid).unbind(-1)
    return higher > lower


def hit_ratio(x: Array, phantom: PairedPhantom, grid: Grid) -> Tensor:
    """The fraction of ``hits``. Guessing gives one half.

    Args:
        x, phantom, grid: As for ``hits``.

    Example:
        >>> brain, grid = dr.phantoms.paired_brain(seed=0), dr.Grid((95, 95))
        >>> dr.evaluation.hit_ratio(brain.rasterize(grid), brain, grid)
        tensor(1.)
    """
    return hits(x, phantom, grid).float().mean(-1)


def structural_accuracy(x: Array, phantom: PairedPhantom, grid: Grid, average: bool = True) -> Tensor:
    """Minus the absolute error of each structure's mean value, so that higher is better.

    Args:
        x, phantom, grid: As for ``hits``.
        average: Take the mean over the structures. Otherwise the result is ``(..., structures)``, for ``normal_test``.

    Example:
        >>> brain, grid = dr.phantoms.paired_brain(seed=0), dr.Grid((95, 95))
        >>> dr.evaluation.structural_accuracy(brain.rasterize(grid) + 0.25, brain, grid)
        tensor(-0.2500)
    """
    found = _indices(x, phantom, grid)
    accuracy = -(found - _indices(phantom.rasterize(grid), phantom, grid).to(found)).abs().flatten(-2)
    return accuracy.mean(-1) if average else accuracy


def pointwise_accuracy(x: Array, phantom: Phantom, grid: Grid, window: tuple[float, float] = (1.65, 2.05)) -> Tensor:
    """Minus the RMS error over the phantom's standard deviation, after both are clipped to a display's ``window``.

    Args:
        x: Reconstructions of the phantom, ``(..., *grid.shape)``.
        phantom: The true object.
        grid: The images' grid.
        window: The lowest and the highest value that count. The default suits ``dr.phantoms.paired_brain``.

    Example:
        >>> brain, grid = dr.phantoms.paired_brain(seed=0), dr.Grid((95, 95))
        >>> dr.evaluation.pointwise_accuracy(brain.rasterize(grid), brain, grid)
        tensor(-0.)
    """
    x = as_tensor("x", x)
    _checks.trailing_shape("x", x, grid.shape)
    truth = phantom.rasterize(grid).to(x).clamp(*window)
    return -(x.clamp(*window) - truth).square().flatten(-grid.ndim).mean(-1).sqrt() / truth.std(correction=0)


def _differences(first: Array, second: Array) -> Tensor:
    a, b = as_tensor("first", first), as_tensor("second", second)
    if a.shape != b.shape:
        raise ValueError(f"second must have the shape of first, {tuple(a.shape)}, got {tuple(b.shape)}")
    return (a - b).detach().flatten().cpu().double()


def sign_test(first: Array, second: Array) -> float:
    """The chance that the first method wins at least this many of the cases that differ, if both are equally good.

    Args:
        first, second: Two methods' scores on the same cases, such as their ``hits``. Higher is better.

    Example:
        >>> dr.evaluation.sign_test(torch.tensor([1, 1, 1, 1]), torch.tensor([0, 0, 0, 1]))
        0.125
    """
    from scipy.stats import binom

    differences = _differences(first, second)
    return float(binom.sf(int((differences > 0).sum()) - 1, int((differences != 0).sum()), 0.5))


def normal_test(first: Array, second: Array) -> float:
    """The chance that the first method's paired scores sum to this much more, if both are equally good.

    Args:
        first, second: Two methods' scores on the same cases, such as ``structural_accuracy``. Higher is better.

    Example:
        >>> round(dr.evaluation.normal_test(torch.ones(4), torch.zeros(4)), 4)
        0.0228
    """
    differences = _differences(first, second)
    return float(torch.special.ndtr(-differences.sum() / differences.norm().clamp_min(1e-300)))
