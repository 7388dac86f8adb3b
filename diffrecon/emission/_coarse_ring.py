"""A few detectors on a scanner's cylinder, and the way from values for their pairs to the scanner's own data."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from diffrecon.geometry import checked_rays, chords_of, rays_in_each_bin, scanner_of, timing_windows, without_timing

_AROUND = 48  # detectors; their lines then lie a fifteenth of the radius apart, over which scatter is a cubic
_APART = 0.22  # of the radius, between rings
_FEWEST_RINGS, _MOST_RINGS = 4, 12
_FINER = 3  # times as many rings, between which a straight line will do
_ROUND = 0.12  # of the radius, by which blocks may lie off the cylinder
_LINES_AT_ONCE = 1 << 16


class CoarseRing:
    """A table ``(bearings, bearings, rings, rings, channels)`` holds values for a first and a second detector."""

    def __init__(self, geometry: Any) -> None:
        self.radius, self.bottom, self.top = cylinder_of(geometry)
        rings = math.ceil((self.top - self.bottom) / (_APART * self.radius)) + 1
        self.bearings, self.rings = _AROUND, min(max(rings, _FEWEST_RINGS), _MOST_RINGS)

    def detectors(self, like: Tensor) -> Tensor:
        """``(bearings · rings, 3)``, as ``(x, y, z)``."""
        angles = torch.arange(self.bearings, device="cpu")[:, None] * (2 * math.pi / self.bearings)
        heights = torch.linspace(self.bottom, self.top, self.rings, device="cpu")
        places = torch.broadcast_tensors(self.radius * angles.cos(), self.radius * angles.sin(), heights)
        return torch.stack(places, -1).flatten(0, 1).to(like)

    def spread(self, table: Tensor, geometry: Any, period: float) -> Tensor:
        """The geometry's data. The channels are a Fourier series along the line, with this ``period`` in mm."""
        windows, gains = timing_windows(geometry) if chords_of(geometry) else None, rays_in_each_bin(geometry)
        if (chords := chords_of(geometry)) is None:
            data = self._along_lines(table, geometry, period)
        else:
            table = table if windows is None else table @ _shares(windows, table, period).T
            data = self._in_sinogram(table, *chords).view(geometry.shape)
        data = data.clamp_min(0)
        return data if gains is None else data * gains.to(data)

    def _in_sinogram(self, table: Tensor, first: Tensor, second: Tensor, heights: Tensor) -> Tensor:
        """All planes share the lines of one ring, so the bearings and the heights are interpolated one by one."""
        pairs, weights = self._bearing_taps(first.flatten(0, 1), second.flatten(0, 1))
        lines = _mixed(table.flatten(0, 1).flatten(1), pairs, weights).view(*first.shape[:2], self.rings**2, -1)
        near, far = self._height_weights(heights).unbind(1)
        planes = (near[:, :, None] * far[:, None]).flatten(1).to(table)
        return planes @ lines.transpose(1, 2).flatten(2)

    def _along_lines(self, table: Tensor, geometry: Any, period: float) -> Tensor:
        levels = _FINER * (self.rings - 1) + 1
        finer = self._height_weights(torch.linspace(self.bottom, self.top, levels, device="cpu")).to(table)
        rows, parts = torch.einsum("abijc,ki,lj->abklc", table, finer, finer).flatten(0, 3), []
        for start in range(0, max(geometry.shape[0], 1), _LINES_AT_ONCE):
            part = geometry.subset(slice(start, start + _LINES_AT_ONCE))
            ends = self._ends(*checked_rays(without_timing(part)))
            taps, weights = self._bearing_taps(*ends)
            for end in ends:
                place = ((end[:, 2] - self.bottom) / (self.top - self.bottom)).clamp(0, 1) * (levels - 1)
                below = place.floor().clamp_max(levels - 2)
                sides = below.long()[:, None] + torch.arange(2, device="cpu")
                taps, weights = _crossed(taps, weights, sides, 1 - (place[:, None] - sides).abs(), levels)
            values = _mixed(rows, taps, weights)
            if (windows := timing_windows(part)) is not None:
                values = values.view(len(values), *(1,) * (len(part.shape) - 1), -1) * _shares(windows, rows, period)
            parts.append(values.sum(-1))
        return torch.cat(parts)

    def _ends(self, points: Tensor, ways: Tensor) -> tuple[Tensor, Tensor]:
        """Where lines enter the cylinder, and where they leave it."""
        level = ways[:, :2].square().sum(1, keepdim=True).clamp_min(1e-6)
        nearest = points - ways * (points[:, :2] * ways[:, :2]).sum(1, keepdim=True) / level
        half = ((self.radius**2 - nearest[:, :2].square().sum(1, keepdim=True)).clamp_min(0) / level).sqrt()
        return nearest - half * ways, nearest + half * ways

    def _bearing_taps(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """For each line, the sixteen pairs of bearings around it, and their weights."""

        def around(ends: Tensor) -> tuple[Tensor, Tensor]:
            place = torch.atan2(ends[:, 1], ends[:, 0]) * (self.bearings / (2 * math.pi))
            nodes, weights = _cubic(place, place.floor() - 1)
            return nodes % self.bearings, weights

        return _crossed(*around(first), *around(second), self.bearings)

    def _height_weights(self, heights: Tensor) -> Tensor:
        """``(..., rings)``."""
        place = (heights.double() - self.bottom) / (self.top - self.bottom) * (self.rings - 1)
        nodes, weights = _cubic(place, (place.floor() - 1).clamp(0, self.rings - 4))
        return place.new_zeros(*place.shape, self.rings).scatter(-1, nodes, weights)


def cylinder_of(geometry: Any) -> tuple[float, float, float]:
    """The radius, and the z of the first and the last ring."""
    scanner = scanner_of(geometry)
    if getattr(scanner, "rings", 1) > 1:
        half = (scanner.rings - 1) / 2 * scanner.ring_spacing
        return scanner.radius, -half, half
    places = getattr(scanner, "positions", None)
    if isinstance(places, Tensor) and places.shape[1] == 3:
        radii, heights = places.detach()[:, :2].norm(dim=1), places.detach()[:, 2]
        if (radii / radii.mean() - 1).abs().max() < _ROUND and heights.max() > heights.min():
            return float(radii.mean()), float(heights.min()), float(heights.max())
    raise ValueError(f"the model needs several rings of detectors about the z axis, got a {type(scanner).__name__}")


def _cubic(place: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    """Four nodes from the ``first`` on, and Lagrange's weights for them."""
    a, b, c, d = (place - first - k for k in range(4))
    weights = torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)
    return first.long()[..., None] + torch.arange(4, device="cpu"), weights


def _crossed(taps: Tensor, weights: Tensor, nodes: Tensor, shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The taps into a table with one more axis, of this ``count``."""
    return (taps[:, :, None] * count + nodes[:, None]).flatten(1), (weights[:, :, None] * shares[:, None]).flatten(1)


def _mixed(rows: Tensor, taps: Tensor, weights: Tensor) -> Tensor:
    return embedding_bag(taps.to(rows.device), rows.contiguous(), mode="sum", per_sample_weights=weights.to(rows))


def frequencies(count: int, period: float, like: Tensor) -> Tensor:
    """In radians per mm. A table's channels are the mean, then the real and the imaginary parts at these."""
    return torch.arange(1, count + 1, device=like.device, dtype=like.dtype) * (2 * math.pi / period)


def _shares(windows: Tensor, table: Tensor, period: float) -> Tensor:
    """``(..., channels)``: what each channel adds to a bin of time of flight, after the timing's blur."""
    low, high, sigma = windows.to(table)[..., None].unbind(-2)
    low, high = low.clamp(-period / 2, period / 2), high.clamp(-period / 2, period / 2)
    rates = frequencies(table.shape[-1] // 2, period, table)
    gain = 2 * torch.exp(-((rates * sigma) ** 2) / 2) / rates
    real, imaginary = (rates * high).sin() - (rates * low).sin(), (rates * high).cos() - (rates * low).cos()
    return torch.cat([high - low, gain * real, gain * imaginary], -1) / period
