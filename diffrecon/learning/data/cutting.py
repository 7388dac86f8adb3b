"""Varied patches from few images. All draws come from torch's global generator, which the loader seeds.

An image is a slice, or a slab whose slices are all cut alike.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

_ACROSS = 96  # pixels: an image is shrunk until it has no fewer, as on the coarsest grids in use
_ENLARGED = 1.25  # at most. Beyond it, images would be smoother than real ones.
_TISSUE = 0.1  # of the image's level: where a patch may be centred
_GAINS, _POWERS = (0.5, 1.6), (0.6, 1.6)
_SHADING = 0.3  # the deviation of the logarithm of a smooth field, as from coils or uptake
_LESION_RADII, _LESION_CONTRASTS = (0.8, 5.0), (0.05, 2.5)  # in pixels, and as shares of the image's level
_HOT, _HOT_RADII, _HOT_CONTRASTS = 0.1, (1.5, 9.0), (2.5, 12.0)  # how often a spot is a bladder or metal, and likewise
_PHASE = 1.5  # the deviation of a smooth phase, in radians
# How often each variation is made. Most patches keep their values, which in CT tell the tissues apart.
_TURNED, _BENT, _SHADED, _WITH_LESIONS, _SIGNED = 0.6, 0.2, 0.15, 0.35, 0.06


def chance(share: float) -> bool:
    return float(torch.rand(())) < share


def between(low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return low * (high / low) ** float(torch.rand(()))


def _smooth_field(size: int) -> Tensor:
    return functional.interpolate(torch.randn(1, 1, 3, 3), size, mode="bicubic", align_corners=True)[0, 0]


def _place_in_tissue(image: Tensor) -> Tensor:
    """A row and a column."""
    image = image if image.ndim == 2 else image[len(image) // 2]
    places = torch.randint(image.numel(), (64,))
    best = places[(image.flatten()[places].abs() > _TISSUE).int().argmax()]
    return torch.stack([best // image.shape[1], best % image.shape[1]])


def cut(image: Tensor, size: int) -> Tensor:
    """A patch as it is. Zeros surround the image."""
    top, left = (_place_in_tissue(image) - size // 2).tolist()
    return functional.pad(image, (-left, left + size - image.shape[-1], -top, top + size - image.shape[-2]))


def _resampled(image: Tensor, size: int, step: float) -> Tensor:
    """A patch at any angle, each of whose pixels is the mean over ``step`` of the image's."""
    finer, angle = math.ceil(step), 2 * math.pi * float(torch.rand(()))
    offsets = (torch.arange(size * finer) - size * finer / 2) * (step / finer)
    turn = torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    places = _place_in_tissue(image) + offsets[:, None, None] * turn[0] + offsets[:, None] * turn[1]
    places = (2 * (places + 0.5) / torch.tensor(image.shape[-2:]) - 1).flip(-1)
    mode = "bicubic" if finer <= 2 else "bilinear"  # which would blur the patches that are not much shrunk
    patch = functional.grid_sample(image.reshape(1, -1, *image.shape[-2:]), places[None], mode, align_corners=False)
    return functional.avg_pool2d(patch, finer).view(*image.shape[:-2], size, size).clamp_min(image.min())


def _with_lesions(patch: Tensor) -> Tensor:
    """A few small spots, mostly bright, so that the network does not take all such spots for noise."""
    pixels = torch.arange(patch.shape[-1])
    for _ in range(int(torch.randint(1, 4, ()))):
        row, column = _place_in_tissue(patch) + torch.rand(2)
        distances = torch.hypot(pixels[:, None] - row, pixels - column)
        if patch.ndim == 3:
            distances = torch.hypot(distances, torch.arange(len(patch))[:, None, None] - len(patch) * torch.rand(()))
        radii, contrasts = (_HOT_RADII, _HOT_CONTRASTS) if (hot := chance(_HOT)) else (_LESION_RADII, _LESION_CONTRASTS)
        spot = ((between(*radii) - distances) / between(1, 3) + 0.5).clamp(0, 1)
        contrast = between(*contrasts)
        patch = patch + spot * (contrast if hot or chance(0.65) else -min(contrast, 1) * patch)
    return patch


def varied(image: Tensor, size: int) -> Tensor:
    """A patch at a random place, angle and scale, and now and then with other contrast, lesions or a sign."""
    step = between(1 / _ENLARGED, max(max(image.shape[-2:]) / _ACROSS, _ENLARGED))
    if chance(_TURNED):
        patch = _resampled(image, size, step)
    else:  # binning keeps the sharpness that interpolation loses
        patch = functional.avg_pool2d(cut(image, size * round(step))[None], round(step))[0]
        patch = patch.rot90(int(torch.randint(4, ())), (-2, -1))
    patch = patch.flip([axis for axis in range(patch.ndim - 1) if chance(0.5)])

    if chance(_BENT):
        patch = patch.sign() * patch.abs() ** between(*_POWERS)
    if chance(_SHADED):
        patch = patch * (_SHADING * _smooth_field(size)).exp()
    if chance(_WITH_LESIONS):
        patch = _with_lesions(patch)
    if chance(_SIGNED):  # as the real or the imaginary part of an MR image
        patch = patch * (_PHASE * _smooth_field(size) + math.pi * torch.rand(())).cos()
    return patch * between(*_GAINS)
