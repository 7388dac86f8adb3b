"""What a cascade makes of its guides: their unit, a map from each, and that map fitted to an image."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from diffrecon._tensors import safe_divide, smoothed
from diffrecon.learning.networks.neighbours import AcrossSlices
from diffrecon.priors import level

_CONTRAST = 3.0  # tissues differ by about a third
_BRIGHTEST = 0.15  # of the bright pixels: more than fat takes in a slice of the head, and less than white matter
_PEAK_WIDTH, _PEAK_STEPS = 0.06, 4  # relative: wider than a guide's noise, and narrower than the gap between tissues
_WIDTH, _SIZES = 32, (3, 1, 3)  # most of the work is to tell a pixel's mix of tissues from its value
_THRESHOLDS, _STEEPNESS = (-3.0, 1.0), 5.0  # from air to a third over the unit, each overlapping its neighbours
_REACH = 6.0  # pixels over which a map's gain is fitted: more than a lesion, and less than a lobe
_FLOOR = 0.01  # keeps a map of about one away from zero, where no gain could be fitted


def _bright_tissue(values: Tensor) -> Tensor:
    """The peak of each row's histogram that lies near its top. A mean would move with each tissue's share."""
    bright = (values > level(values, 1, "typical")).sum(-1, keepdim=True)
    peak = values.sort(descending=True).values.gather(-1, (_BRIGHTEST * bright).long())
    for _ in range(_PEAK_STEPS):  # mean shift
        nearness = torch.exp(-(((safe_divide(values, peak) - 1) / _PEAK_WIDTH) ** 2) / 2)
        peak = safe_divide((nearness * values).sum(-1, keepdim=True), nearness.sum(-1, keepdim=True))
    return peak[..., 0]


def in_own_units(guide: Tensor, ndim: int) -> Tensor:
    """Zero at the value of the guide's main bright tissue, such as white matter in a T1 image."""
    unit = _bright_tissue(guide.abs().flatten(-ndim))[..., *(None,) * ndim]
    return _CONTRAST * (safe_divide(guide, unit) - (unit > 0).to(guide))


def fitted(features: Tensor, x: Tensor, ndim: int) -> Tensor:
    """The positive map that the features stand for, times the smooth gain that brings it closest to the image."""
    maps = functional.softplus(features + 1) + _FLOOR
    return maps * smoothed(maps * x, ndim, _REACH) / smoothed(maps**2, ndim, _REACH)


class GuideNet(nn.Module):
    """At full resolution, an image of features for each guide. It first sorts the values by soft thresholds."""

    neighbours = 0  # as in a checkpoint that holds the whole network, and names none

    def __init__(self, guides: int, ndim: int, neighbours: int = 0) -> None:
        super().__init__()
        convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1]
        self.slopes = nn.Parameter(_STEEPNESS * torch.eye(guides)[torch.arange(_WIDTH) % guides])
        self.offsets = nn.Parameter(-_STEEPNESS * torch.linspace(*_THRESHOLDS, _WIDTH))
        self.blocks = nn.ModuleList(
            nn.Sequential(
                convolution(_WIDTH, _WIDTH, size, padding=size // 2), nn.SiLU(), convolution(_WIDTH, _WIDTH, 1)
            )
            for size in _SIZES
        )
        self.leave = nn.Linear(_WIDTH, guides)
        self.neighbours = neighbours
        self.across = nn.ModuleList(AcrossSlices(_WIDTH, neighbours) for _ in _SIZES) if neighbours else None

    def forward(self, guides: Tensor, slices: int = 1) -> Tensor:
        """Both are ``(samples, guides, *image)``. Each run of ``slices`` samples is one volume."""
        features = torch.tanh(functional.linear(guides.movedim(1, -1), self.slopes, self.offsets)).movedim(-1, 1)
        for k, block in enumerate(self.blocks):
            features = self.across[k](features, slices) if self.neighbours and self.across else features
            features = features + block(features)
        return self.leave(features.movedim(1, -1)).movedim(-1, 1)
