"""Image quality. Each measure gives one value for each sample, whose last ``ndim`` axes are the image."""

from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, exact, last, match, square

SSIM_WINDOW = 11  # pixels across the Gaussian window, and so the least side of an image


def aligned(x: Array, truth: Array, ndim: int) -> tuple[Tensor, Tensor]:
    x, truth = as_tensor("x", x), as_tensor("truth", truth)
    _checks.integer("ndim", ndim, 1, max(truth.ndim, 1))
    _checks.trailing_shape("x", x, truth.shape[-ndim:])
    _checks.batches({"x": x.shape[:-ndim], "truth": truth.shape[:-ndim]})
    return torch.broadcast_tensors(x, match(truth, x))


def _magnitudes(x: Array, truth: Array, ndim: int, data_range: float | None) -> tuple[Tensor, Tensor]:
    """Both as real ``(samples, 1, *image)``, in units of the range."""
    x, truth = (t.abs() if t.is_complex() else t for t in aligned(x, truth, ndim))
    spread = truth.amax(last(ndim), keepdim=True) - truth.amin(last(ndim), keepdim=True)
    if data_range is None and _checks.readable(spread) and not spread.all():
        raise ValueError("truth is constant, so it has no range; pass data_range")
    unit = spread if data_range is None else _checks.positive("data_range", data_range)
    return x / unit, truth / unit


def psnr(x: Array, truth: Array, ndim: int = 2, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio in dB, for each sample. Complex images count by magnitude.

    Args:
        x: Images, ``(..., *image)``.
        truth: The true images. Their batch broadcasts against that of ``x``.
        ndim: How many trailing axes make one image.
        data_range: The peak signal. By default each truth's largest value less its smallest.

    Example:
        >>> dr.evaluation.psnr(torch.eye(8) + 0.1, torch.eye(8)).round()
        tensor(20.)
    """
    from torchmetrics.functional.image import peak_signal_noise_ratio

    x, truth = _magnitudes(x, truth, ndim, data_range)
    return peak_signal_noise_ratio(x, truth, 1.0, reduction="none", dim=last(ndim))


def ssim(x: Array, truth: Array, ndim: int = 2, data_range: float | None = None) -> Tensor:
    """The structural similarity of Wang et al. (2004) for each sample, with a Gaussian window of σ = 1.5 pixels.

    Args:
        x, truth, ndim, data_range: As for ``psnr``. Images are 2D or 3D, and at least 11 pixels a side.

    Example:
        >>> dr.evaluation.ssim(torch.eye(16), torch.eye(16))
        tensor(1.)
    """
    from torchmetrics.functional.image import structural_similarity_index_measure

    x, truth = _magnitudes(x, truth, ndim, data_range)
    if ndim not in (2, 3) or min(x.shape[-ndim:]) < SSIM_WINDOW:
        raise ValueError(
            f"ssim needs 2D or 3D images of at least {SSIM_WINDOW} pixels a side, got shape {tuple(x.shape[-ndim:])}"
        )
    a, b = (t.reshape(-1, 1, *t.shape[-ndim:]) for t in (x, truth))
    with exact(x):
        local: Any = structural_similarity_index_measure(a, b, data_range=1.0, return_full_image=True)[1]
    margin = SSIM_WINDOW // 2  # where the window does not fit
    return local[..., *(slice(margin, -margin),) * ndim].flatten(1).mean(1).view(x.shape[:-ndim])


def relative_error(x: Array, truth: Array, ndim: int = 2, norm: float = 2) -> Tensor:
    """``‖x - truth‖ / ‖truth‖``, for each sample.

    Args:
        x: Images, ``(..., *image)``.
        truth: The true images. Their batch broadcasts against that of ``x``.
        ndim: How many trailing axes make one image.
        norm: The order of the norm. With 1, the result is ``Σ|x - truth| / Σ|truth|``.

    Example:
        >>> dr.evaluation.relative_error(1.5 * torch.eye(4), torch.eye(4))
        tensor(0.5000)
    """
    x, truth = aligned(x, truth, ndim)
    return torch.linalg.vector_norm(x - truth, norm, last(ndim)) / torch.linalg.vector_norm(truth, norm, last(ndim))


def contrast_recovery(x: Array, truth: Array, region: Array, reference: Array) -> Tensor:
    """The contrast of a region, ``its mean / the reference's mean - 1``, as a fraction of the true contrast.

    Args:
        x: Images, ``(..., *image)``.
        truth: The true images. Their batch broadcasts against that of ``x``.
        region: A mask with the shape of one image, such as of a lesion.
        reference: Likewise, of the background that it is compared with.

    Example:
        >>> spot = torch.eye(4)
        >>> dr.evaluation.contrast_recovery(1 + 2 * spot, 1 + 4 * spot, spot > 0, spot == 0)
        tensor(0.5000)
    """
    masks = {"region": as_tensor("region", region) != 0, "reference": as_tensor("reference", reference) != 0}
    images = torch.stack(aligned(x, truth, masks["region"].ndim))
    for name, mask in masks.items():
        if mask.shape != images.shape[-mask.ndim :] or not mask.any():
            raise ValueError(
                f"{name} must be a mask of the image's shape with some pixel set, got shape {tuple(mask.shape)} with "
                f"{int(mask.sum())} set"
            )
    inside, outside = (images[..., mask.to(images.device)].mean(-1) for mask in masks.values())
    found, true = inside / outside - 1
    return found / true


def fwhm(profile: Array, spacing: float = 1.0) -> Tensor:
    """The full width at half maximum of each profile in mm, by linear interpolation.

    The peak is that of a parabola through the highest sample and its two neighbours, as in NEMA NU 2. A profile that
    does not fall to half on both sides gives NaN.

    Args:
        profile: Values along a line through a peak, ``(..., samples)``.
        spacing: The distance between samples, in mm.

    Example:
        >>> dr.evaluation.fwhm(torch.tensor([0.0, 1.0, 2.0, 1.0, 0.0]), spacing=3.0)
        tensor(6.)
    """
    profile = as_tensor("profile", profile)
    count, top = profile.shape[-1], profile.argmax(-1, keepdim=True)

    def at(index: Tensor) -> Tensor:
        return profile.gather(-1, index.clamp(0, count - 1))

    bend = 2 * at(top) - at(top - 1) - at(top + 1)
    half = (at(top) + (at(top + 1) - at(top - 1)) ** 2 / (8 * torch.where(bend > 0, bend, 1))) / 2
    index, low = torch.arange(count, device=profile.device), profile <= half
    left = torch.where(low & (index < top), index, -1).amax(-1, keepdim=True)
    right = torch.where(low & (index > top), index, count).amin(-1, keepdim=True)
    width = (
        right - left - (half - at(left)) / (at(left + 1) - at(left)) - (half - at(right)) / (at(right - 1) - at(right))
    )
    return torch.where((left >= 0) & (right < count), width * _checks.positive("spacing", spacing), torch.nan)[..., 0]


def bias_variance(draws: Array, truth: Array) -> tuple[Tensor, Tensor]:
    """Each pixel's bias and variance, as two images.

    Args:
        draws: Two or more reconstructions of one object, each from independent noise, stacked on a first axis.
        truth: The true image.

    Example:
        >>> dr.evaluation.bias_variance(torch.tensor([[1.0], [3.0]]), torch.tensor([1.5]))
        (tensor([0.5000]), tensor([2.]))
    """
    draws, truth = as_tensor("draws", draws), as_tensor("truth", truth)
    if draws.ndim <= truth.ndim or len(draws) < 2:
        raise ValueError(f"draws must stack at least two images on a first axis, got shape {tuple(draws.shape)}")
    _checks.trailing_shape("draws", draws, truth.shape)
    mean = draws.mean(0)
    return mean - match(truth, draws), square(draws - mean).sum(0) / (len(draws) - 1)
