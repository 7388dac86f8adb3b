"""PET detectors at any places."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, as_tensor, safe_divide
from diffrecon.geometry._geometry import Geometry, Traits
from diffrecon.geometry._grid import Grid
from diffrecon.geometry.pet.blocks import Layout, check_faces, guessed_faces, normals_of, ring_of_modules, tiled
from diffrecon.geometry.pet.pairing import Pairing, Timing, Timings, pair_at
from diffrecon.geometry.pet.rings import check_scanner_size
from diffrecon.geometry.pet.segments import Segments, direction_between

_ROUND = 1e-4  # of the radius, by which the detectors of a cylinder may miss it
_FEWEST_BEARINGS = 8  # fewer detectors round the axis make no ring
_FIELD = 0.7  # of the bore, which the default grid spans, as scanners' fields of view do
_PAIRS_AT_ONCE = 1 << 20


class DetectorArray(Geometry):
    """PET detectors anywhere. ``dr.ListMode`` takes its events as pairs of indices.

    Binned data are ``(..., pairs)``, with a last axis for time of flight. Pair ``i (i - 1) / 2 + j`` joins detector
    ``j`` to a later detector ``i``. Each line ends at its two detectors. Gradients reach the positions.

    Args:
        positions: ``(n, 3)`` as ``(x, y, z)`` in mm, where photons interact; or ``(n, 2)`` for a flat world.
        tof: A ``dr.TOF``. With ``kinds``, ``tof[a][b]`` is that between a kind ``a`` and a kind ``b ≤ a``, or None.
        faces: ``(n, 2, 3)`` or ``(n, 1, 2)``: the edges of each detector's face, for ``efficiency`` and the Monte Carlo
            simulator. By default they reach to the neighbours.
        efficiencies: A factor for each detector.
        modules: The number of each detector's module. Two detectors of one module make no pair.
        pairing: ``(modules, modules)``, symmetric: True for the modules that are in coincidence. With
            ``pair_efficiencies``, the number of their table instead, or -1.
        pair_efficiencies: ``(tables, m, m)``: a factor for the later and the earlier detector of a pair, each by its
            place in its module.
        kinds: The number of each detector's kind, if the timing differs between kinds.

    Example:
        >>> array = dr.DetectorArray([[-50, 0, 0], [50, 0, 0], [0, 50, 0]])
        >>> dr.projector(dr.ListMode(array, [[0, 1]]), dr.Grid((1, 1, 4), 5.0))(torch.ones(1, 1, 4))
        tensor([20.])
    """

    modality = "pet"
    _traits = Traits(views=False)
    _has_sound_rays = True

    def __init__(
        self,
        positions: Array,
        tof: Timings = None,
        *,
        faces: Array | None = None,
        efficiencies: Array | None = None,
        modules: Array | None = None,
        pairing: Array | None = None,
        pair_efficiencies: Array | None = None,
        kinds: Array | None = None,
    ) -> None:
        given = as_tensor("positions", positions)
        if given.ndim != 2 or given.shape[1] not in (2, 3) or len(given) < 2 or given.is_complex():
            raise ValueError(f"positions must be (n, 3) or (n, 2) for two or more detectors, got {tuple(given.shape)}")
        _checks.finite("positions", given)
        self.positions = given if given.requires_grad else given.to("cpu", torch.float64, copy=True)
        count, ndim = given.shape
        self.faces = None if faces is None else check_faces(faces, count, ndim)
        self._pairing = Pairing(count, efficiencies, modules, pairing, pair_efficiencies)
        self.efficiencies, self.modules = self._pairing.efficiencies, self._pairing.modules
        self.pairing, self.pair_efficiencies = self._pairing.pairing, self._pairing.tables
        self._timing = Timing(count, tof, kinds)
        self.tof, self.kinds = tof, self._timing.kinds
        self._chosen: range | Tensor = range(count * (count - 1) // 2)
        self._radius = math.inf if given.requires_grad else _cylinder_radius(self.positions)

    @classmethod
    def from_modules(
        cls,
        placements: Array,
        crystals: int | Sequence[int],
        pitch: float | Sequence[float],
        blocks: int | Sequence[int] = 1,
        gap: float | Sequence[float] = 0.0,
        **options: Any,
    ) -> Self:
        """Flat modules, each a tile of blocks of crystals. Detectors count by module, then by row, then by column.

        Args:
            placements: ``(modules, 3, 3)``: each one's middle, the way to its next column, and to its next row.
            crystals, pitch: How many a block has, and how far apart they are in mm, as ``(rows, columns)``.
            blocks, gap: How many a module has, and the room between them in mm, likewise.
            options: Further arguments of ``DetectorArray``.
        """
        positions, faces, modules = tiled(placements, Layout.of(crystals, pitch, blocks, gap))
        return cls(positions, faces=faces, modules=modules, **options)

    @classmethod
    def from_ring(
        cls,
        modules: int,
        radius: float,
        crystals: int | Sequence[int],
        pitch: float | Sequence[float],
        blocks: int | Sequence[int] = 1,
        gap: float | Sequence[float] = 0.0,
        **options: Any,
    ) -> Self:
        """A ring of flat modules that face the z axis, counted counter-clockwise from the bottom.

        Args:
            modules: How many.
            radius: From the axis to each module's middle, in mm.
            crystals, pitch, blocks, gap, options: As for ``from_modules``.
        """
        placements = ring_of_modules(modules, radius, Layout.of(crystals, pitch, blocks, gap))
        return cls.from_modules(placements, crystals, pitch, blocks, gap, **options)

    def __repr__(self) -> str:
        timing = "" if self.tof is None else f", tof={self.tof}"
        return f"DetectorArray(<{len(self.positions):,} detectors in {self.positions.shape[1]}D>{timing})"

    @property
    def shape(self) -> tuple[int, ...]:
        """``(pairs,)``, with a last axis for time of flight."""
        return (len(self._chosen), *((self._timing.bins,) if self._timing.bins else ()))

    def subset(self, views: slice | Tensor) -> Self:
        """Only these pairs."""
        part, chosen = copy.copy(self), self._chosen
        if isinstance(chosen, range) and not isinstance(views, slice):
            part._chosen = chosen.start + chosen.step * views.long()
        else:
            part._chosen = chosen[views]  # type: ignore[assignment]
        return part

    def detector_pairs(self) -> tuple[Tensor, Tensor]:
        """The first and the second detector of each bin."""
        chosen = self._chosen
        if isinstance(chosen, range):
            chosen = chosen.start + chosen.step * torch.arange(len(chosen), device="cpu")
        return pair_at(chosen)

    def rays(self) -> tuple[Tensor, Tensor]:
        """The middle of each pair's line, and its unit direction."""
        first, second = (self._places[detectors] for detectors in self.detector_pairs())
        return (first + second) / 2, direction_between(first, second)

    def efficiency(self) -> Tensor:
        """The geometric efficiency of each pair, as for ``PETScanner``. No detector shades another in it."""
        areas, places, parts = normals_of(faces_of(self)), self._places, []
        for start in range(0, len(self._chosen), _PAIRS_AT_ONCE):
            first, second = self.subset(slice(start, start + _PAIRS_AT_ONCE)).detector_pairs()
            way = places[second] - places[first]
            facing = ((areas[first] * way).sum(1) * (areas[second] * way).sum(1)).abs()
            # Both faces are seen at the cosine of their angle, and the line points either way.
            spread = math.pi * way.norm(dim=1) ** 3 if way.shape[1] == 2 else 2 * math.pi * way.norm(dim=1) ** 4
            parts.append(safe_divide(facing, spread).float())
        return torch.cat(parts).view(-1, *(1,) * (len(self.shape) - 1))

    def default_grid(self) -> Grid:
        """Voxels of a detector's width, over most of the room between the detectors."""
        places = self._places
        low, high = places.amin(0), places.amax(0)
        voxel = float(faces_of(self).norm(dim=-1).amin(1).median()) if len(places) > 2 else float((high - low).norm())
        sides = _FIELD * (high - low)
        sides[:2] = sides[:2].max()
        sides[2:] = high[2:] - low[2:] + voxel
        middle = (low + high) / 2
        center = middle * (middle.abs() > voxel)
        return Grid((sides / voxel).round().clamp_min(1).long().flip(0).tolist(), voxel, (center + 0).tolist())

    def check_grid(self, grid: Grid) -> None:
        """Raise ValueError unless the grid has as many axes as the positions have coordinates."""
        if grid.ndim != (ndim := self.positions.shape[1]):
            fix = "; for a flat world, give positions[:, :2]" if ndim == 3 else ""
            raise ValueError(f"grid must be {ndim}D like the detectors' positions, got shape {grid.shape}{fix}")
        check_scanner_size(float((self._places.amax(0) - self._places.amin(0)).max()), grid)

    @property
    def _places(self) -> Tensor:
        return self.positions.detach().cpu().double()

    @functools.cached_property
    def _guessed_faces(self) -> Tensor:
        return guessed_faces(self._places)

    def _detectors(self) -> tuple[Tensor, Tensor]:
        return self.detector_pairs()

    def _is_whole(self) -> bool:
        count = len(self.positions)
        return isinstance(self._chosen, range) and len(self._chosen) == count * (count - 1) // 2

    def _without_timing(self) -> Self:
        plain = copy.copy(self)
        plain.tof, plain.kinds, plain._timing = None, None, Timing(len(self.positions), None, None)
        return plain

    def _windows(self) -> Tensor | None:
        return timing_of(self, *self.detector_pairs())

    def _are_paired(self, first: Tensor, second: Tensor) -> Tensor:
        """On a cylinder, as in ``PETScanner``, the lines along its wall do not count."""
        apart = (self._places[first] - self._places[second])[:, : 2 if math.isfinite(self._radius) else None]
        least = _ROUND * self._radius if math.isfinite(self._radius) else 0.0
        return self._pairing.are_paired(first, second) & (apart.norm(dim=1) > least)

    def _gains(self) -> Tensor:
        first, second = self.detector_pairs()
        gains = self._pairing.factors(first, second) * self._are_paired(first, second)
        return gains[:, None] if self._timing.bins else gains

    def _traced(self, grid: Grid) -> Geometry:
        return Segments(self, self.positions, grid)

    def _bore(self) -> float:
        return self._radius


def _cylinder_radius(positions: Tensor) -> float:
    """If all detectors lie on one cylinder about the z axis; else infinity."""
    radii = positions[:, :2].norm(dim=1)
    radius = float(radii.mean())
    if not radius or (radii - radius).abs().max() > _ROUND * radius:
        return math.inf
    bearings = (positions[:, :2] / (10 * _ROUND * radius)).round().unique(dim=0)
    return radius if len(bearings) >= _FEWEST_BEARINGS else math.inf


def faces_of(array: DetectorArray) -> Tensor:
    return array._guessed_faces if array.faces is None else array.faces


def chance_of(array: DetectorArray, first: Tensor, second: Tensor) -> Tensor:
    """That these pairs record a coincidence that hits them. Efficiencies above one are scaled down together."""
    factors = array._pairing.factors(torch.minimum(first, second), torch.maximum(first, second))
    return factors / max(array._pairing.largest_factor(), 1)


def timing_of(array: DetectorArray, first: Tensor, second: Tensor) -> Tensor | None:
    """``(pairs, bins, 3)``, as ``timing_windows`` gives them, or None."""
    return array._timing.windows(first, second) if array._timing.bins else None
