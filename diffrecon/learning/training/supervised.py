"""Comparing images with their truths."""

import torch
from torch import Tensor

from diffrecon import _checks, evaluation
from diffrecon._tensors import as_tensor, last, safe_divide, square
from diffrecon.evaluation import SSIM_WINDOW
from diffrecon.learning.training.batches import Call, line_up

NAMES = ("mse", "l1", "psnr")
_OTHER_UNITS = 20  # a factor that neither an untrained solver nor a background explains
_EXACT = 1e-12  # a relative squared error that counts as none


def error(name: str, x: Tensor, truth: Tensor, weight: Tensor | float, ndim: int) -> Tensor:
    """The mean over the samples of a named loss."""
    axes = last(ndim)
    if (
        x.is_complex() and not truth.is_complex()
    ):  # a truth without a sign is a magnitude, and says nothing of the phase
        x = torch.where((truth >= 0).all(axes, keepdim=True), x.abs().to(x.dtype), x)
    size = torch.abs if name == "l1" else square
    relative = safe_divide((weight * size(x - truth)).sum(axes), (weight * size(truth)).sum(axes))
    return (10 * (relative + _EXACT).log10() if name == "psnr" else relative).mean()


def checked_weight(given: Tensor, x: Tensor, ndim: int) -> Tensor:
    """A batch's ``"loss_weight"``, lined up with its images."""
    samples, shape = tuple(x.shape[:-ndim]), tuple(x.shape[-ndim:])
    weight = as_tensor("loss_weight", given)
    _checks.trailing_shape("loss_weight", weight, shape)
    _checks.finite("loss_weight", weight)
    _checks.non_negative("loss_weight", weight, "give zero to the pixels that do not count")
    if _checks.checkable(weight) and not weight.any():
        raise ValueError("the batch's loss_weight is zero everywhere, so it teaches nothing; leave such samples out")
    return line_up("loss_weight", weight, shape, samples)


def differ_in_scale(first: Tensor, second: Tensor) -> bool:
    low, high = sorted(float(values.detach().abs().mean()) for values in (first, second))
    return 0 < _OTHER_UNITS * low < high


@torch.no_grad()
def check_units(call: Call, x: Tensor, truth: Tensor) -> None:
    """For a truth on another scale than the solver's image. It may still be right, if it explains the data."""
    background = as_tensor("background", call.arguments.get("background", 0.0)).to(call.y)
    if differ_in_scale(call.A(truth.to(x)) + background, call.y):
        ratio = float(truth.abs().mean() / x.abs().mean())
        raise ValueError(f"the truth x is {ratio:.3g} times the solver's image; scale it so that A(x) is about y")


def quality(x: Tensor, truth: Tensor, ndim: int) -> dict[str, Tensor]:
    """The PSNR and the SSIM of each sample whose truth has a range."""
    x, truth = (t.reshape(-1, *t.shape[-ndim:]) for t in torch.broadcast_tensors(x, truth))
    varied = (truth.abs().flatten(1).diff() != 0).any(1)
    if not varied.any():
        return {}
    x, truth = x[varied], truth[varied]
    scores = {"psnr": evaluation.psnr(x, truth, ndim)}
    if ndim in (2, 3) and min(x.shape[1:]) >= SSIM_WINDOW:
        scores["ssim"] = evaluation.ssim(x, truth, ndim)
    return scores
