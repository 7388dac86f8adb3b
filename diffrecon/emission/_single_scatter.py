"""Single scatter simulation (Watson, IEEE Trans. Nucl. Sci. 47, 1587, 2000; with time of flight, 54, 1679, 2007)."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._sampling import sampled
from diffrecon._tensors import Array, as_tensor, exact, match
from diffrecon.emission._coarse_ring import CoarseRing, frequencies
from diffrecon.emission._compton import USUAL_RESOLUTION, USUAL_WINDOW, Response, angular_density, attenuation_growth
from diffrecon.geometry import Grid, indices_of, timing_windows
from diffrecon.operators import attenuation_map, on_grid
from diffrecon.scans import average_onto

_STEP = 1 / 26  # of the scanner's radius: between samples along a photon's path, and at least between points
_PATHS = 8e7  # of a point and two detectors. Points lie as densely as this allows, which takes about a second.
_TIMED_PATHS = 2.5e7  # each then takes a dozen frequencies
_AT_ONCE = 1 << 18  # paths, whose intermediate values then stay in the cache
_AIR = 1e-4  # per mm; a cell with less scatters nothing
_NEAREST = 0.92  # of the radius. Nearer to the coarse detectors, a point would light up just one of them.
_SHARPEST = 2.7  # radians over the timing's deviation; a Gaussian has 3% of its height left there
_PERIOD = 3.0  # radii. A pair's time lies within one of its line's middle, and the blur adds a little.


def coarser(grid: Grid, step: float) -> Grid:
    """The same field of view, with voxels of about this size or else the grid's own."""
    shape = [min(max(round(length / step), 1), count) for length, count in zip(grid.extent, grid.shape)]
    return Grid(shape, [length / count for length, count in zip(grid.extent, shape)], grid.center)


class ScatterModel:
    """All that follows from one map. With ``keep``, it holds the costly part for further activities."""

    def __init__(self, mu: Tensor, geometry: Any, grid: Grid, response: Response, keep: bool = False) -> None:
        self.ring, self.grid, self.response = CoarseRing(geometry), grid, response
        self.step, self.period = _STEP * self.ring.radius, _PERIOD * self.ring.radius
        self.detectors, self.sampled = self.ring.detectors(mu), coarser(grid, self.step)
        windows = timing_windows(geometry.subset(slice(0, 1)))
        blur = math.inf if windows is None else max(float(windows[..., 2].min()), 2 * self.step)
        self.rates = frequencies(math.ceil(_SHARPEST / blur * self.period / (2 * math.pi)), self.period, mu)

        self.points, matter = self._scatterers(mu, _PATHS if windows is None else _TIMED_PATHS)
        ways = self.detectors - self.points[:, None]
        self.distances = ways.norm(dim=-1)
        self.ways = ways / self.distances[..., None]
        self.along = (torch.arange(math.ceil(self._longest() / self.step)).to(mu) + 0.5) * self.step
        self.depths = self._integrals(mu, self.along.new_ones(len(self.along), 1))[..., 0]
        # The solid angle of a detector's face, for each unit of its area.
        solid = (self.ways * self.detectors)[..., :2].sum(-1) / (self.ring.radius * self.distances**2)
        self.direct, self.bent = solid * torch.exp(-self.depths), solid * matter[:, None]
        self.kept = list(self._chances()) if keep else None

    def _longest(self) -> float:
        return min(math.hypot(*self.grid.extent), math.hypot(2 * self.ring.radius, self.grid.extent[0]))

    def _scatterers(self, mu: Tensor, paths: float) -> tuple[Tensor, Tensor]:
        """The middles of a lattice's cells that hold matter, and each one's attenuation times its volume."""
        size = self.step
        while True:
            lattice = coarser(self.grid, size)
            z, y, x = torch.meshgrid(*lattice.coordinates(), indexing="ij")
            points, values = torch.stack([x, y, z], -1).to(mu), average_onto(mu, self.grid, lattice)
            chosen = (values > _AIR) & (points[..., :2].norm(dim=-1) < _NEAREST * self.ring.radius)
            if (excess := int(chosen.sum()) * len(self.detectors) ** 2 / paths) <= 1:
                return points[chosen], values[chosen] * math.prod(lattice.spacing)
            size *= max(excess ** (1 / 3), 1.05)

    def _integrals(self, image: Tensor, weights: Tensor) -> Tensor:
        """``(points, detectors, k)``: along each way to a detector, under ``weights`` of shape ``(samples, k)``."""
        volume, sizes = average_onto(image, self.grid, self.sampled)[None], image.new_tensor(self.sampled.shape)
        parts = [image.new_zeros(0, len(self.detectors), weights.shape[1])]

        def within(places: Tensor) -> Tensor:
            return ((2 * indices_of(self.sampled, places) + 1) / sizes - 1).flip(-1)

        for chunk in self._chunks(len(self.along)):
            starts = within(self.points[chunk, None])
            steps = within(self.points[chunk, None] + self.ways[chunk]) - starts
            places = torch.addcmul(starts[:, :, None], steps[:, :, None], self.along[:, None])
            samples = sampled(volume, places)[0]
            parts.append((samples * (self.along < self.distances[chunk, :, None])) @ weights)
        return self.step * torch.cat(parts)

    def _chunks(self, width: int) -> list[slice]:
        size = max(_AT_ONCE * (1 if self.points.is_cpu else 64) // (len(self.detectors) * width), 1)
        return [slice(first, first + size) for first in range(0, len(self.points), size)]

    def _chances(self) -> Iterator[Tensor]:
        """For a few points, ``(points, a, b)``: that a photon which comes from ``a`` is counted at ``b``."""
        for chunk in self._chunks(len(self.detectors)):
            cosine = -self.ways[chunk] @ self.ways[chunk].mT
            survival = torch.exp(-attenuation_growth(cosine) * self.depths[chunk, None])
            yield angular_density(cosine) * self.response.accepted(cosine) * survival * self.bent[chunk, None]

    def table(self, activity: Tensor) -> Tensor:
        """For ``CoarseRing.spread``, on the scale of the trues' line integrals."""
        turns = torch.cat([self.rates.new_zeros(1), self.rates]) * self.along[:, None]
        sums = self._integrals(activity, torch.cat([turns.cos(), turns[:, 1:].sin()], 1)) * self.direct[..., None]
        count, kinds = len(self.detectors), len(self.rates)
        total = activity.new_zeros(count, count, 1 + 2 * kinds)
        for chunk, chances in zip(self._chunks(count), self.kept or self._chances()):
            plain = (chances * sums[chunk, :, :1]).sum(0)[..., None]
            total = total + (torch.cat([plain, self._timed(chances, sums[chunk], chunk)], -1) if kinds else plain)
        # Either photon may be the one that scatters. Seen from the other end, times change their sign.
        signs = torch.cat([total.new_ones(1 + kinds), -total.new_ones(kinds)])
        total = (total + total.transpose(0, 1) * signs) * self._over_trues()[..., None]
        return total.view(*(self.ring.bearings, self.ring.rings) * 2, -1).transpose(1, 2)

    def _timed(self, chances: Tensor, sums: Tensor, chunk: slice) -> Tensor:
        """A pair from ``s`` mm toward ``a`` seems to come from ``(|a| - |b|) / 2 - s`` beyond its line's middle."""
        emitted = torch.complex(*sums[..., 1:].chunk(2, -1))
        flight = torch.polar(sums.new_ones(()), self.distances[chunk, :, None] * self.rates / 2)
        spectrum = (chances[..., None] * (emitted * flight.conj())[:, :, None] * flight[:, None]).sum(0)
        return torch.cat([spectrum.real, spectrum.imag], -1)

    def _over_trues(self) -> Tensor:
        """One over what two faces and their windows take of a line's pairs. On a cylinder, it has no pole."""
        ways = self.detectors - self.detectors[:, None]
        across, rise = ways[..., :2].square().sum(-1), ways[..., 2].square()
        steepness = (rise / across.clamp_min(self.ring.radius**2)) + 1  # shorter lines miss the body
        return (2 * self.ring.radius * steepness) ** 2 / self.response.unscattered

    def spread(self, table: Tensor, geometry: Any) -> Tensor:
        timed = timing_windows(geometry.subset(slice(0, 1))) is not None
        return self.ring.spread(table if timed else table[..., :1], geometry, self.period)


def single_scatter(
    activity: Array,
    attenuation: Array,
    scanner: Any,
    grid: Grid,
    window: tuple[float, float] = USUAL_WINDOW,
    energy_resolution: float = USUAL_RESOLUTION,
) -> Tensor:
    """The mean counts of pairs in which one photon scattered once, by Klein and Nishina's cross-section.

    They are shaped and scaled like ``dr.projector(scanner, grid, attenuation=attenuation)(activity)``, and gradients
    reach both images. They are found for a few hundred detectors and one or two thousand points, and interpolated.

    Args:
        activity: ``(..., *grid.shape)``.
        attenuation: A map per mm at 511 keV, likewise.
        scanner: A ``dr.PETScanner`` of several rings, a ``dr.DetectorArray`` whose blocks make a cylinder, or the
            ``dr.ListMode`` of either. Each may have time of flight.
        grid: That of the images. Nothing beyond it emits or scatters.
        window: The energies that count, in keV.
        energy_resolution: The FWHM at 511 keV, over that energy.

    Example:
        >>> grid, scanner = dr.Grid((4, 12, 12), 20.0), dr.PETScanner(32, 300, rings=4, ring_spacing=20)
        >>> dr.emission.single_scatter(torch.ones(4, 12, 12), 0.0096, scanner, grid).shape
        torch.Size([16, 16, 31])
    """
    response, x = Response.checked(window, energy_resolution), as_tensor("activity", activity)
    CoarseRing(scanner)  # which refuses other scanners
    scanner.check_grid(grid)
    _checks.trailing_shape("activity", x, grid.shape)
    _checks.finite("activity", x)
    mu = on_grid(match(attenuation_map(attenuation, grid), x), grid)
    _checks.batches({"activity": x.shape[:-3], "attenuation": mu.shape[:-3]})
    images, maps = (each.reshape(-1, *grid.shape) for each in torch.broadcast_tensors(x, mu))
    with exact(x):
        shared = ScatterModel(maps[0], scanner, grid, response, len(images) > 1) if mu.ndim == 3 else None
        models = (shared or ScatterModel(own, scanner, grid, response) for own in maps)
        data = [model.spread(model.table(image), scanner) for model, image in zip(models, images)]
    return torch.stack(data).view(*torch.broadcast_shapes(x.shape[:-3], mu.shape[:-3]), *scanner.shape)
