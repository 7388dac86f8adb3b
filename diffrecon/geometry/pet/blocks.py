"""The crystals of blocks and modules, and their faces."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from diffrecon import _checks
from diffrecon._tensors import as_tensor, held
from diffrecon.geometry._grid import centred

_NEIGHBOURS = 64  # among which a detector's next row is looked for, even if its own is twenty times as dense
_IN_LINE = 0.7  # the cosine from which a neighbour lies along a row, and not across it
_SQUARE = 1e-3  # the cosine by which two edges may miss a right angle


class Layout(NamedTuple):
    """Each as ``(rows, columns)``."""

    crystals: tuple[int, int]
    pitch: tuple[float, ...]
    blocks: tuple[int, int]
    gap: list[float]

    @staticmethod
    def of(crystals: Any, pitch: Any, blocks: Any, gap: Any) -> "Layout":
        gaps = list(gap) if hasattr(gap, "__len__") else [gap] * 2
        if len(gaps) != 2:
            raise ValueError(f"gap must be one number or (rows, columns), got {gap!r}")
        gaps = [_checks.number("gap", room, 0, closed=True) for room in gaps]
        counts = _checks.panel("crystals", crystals), _checks.panel("blocks", blocks)
        return Layout(counts[0], _checks.per_axis("pitch", pitch, 2), counts[1], gaps)

    def offsets(self) -> list[Tensor]:
        """Of a module's rows and of its columns, from its middle."""
        return [
            (centred(blocks)[:, None] * (crystals * pitch + gap) + centred(crystals) * pitch).flatten()
            for crystals, pitch, blocks, gap in zip(*self)
        ]


def tiled(placements: Any, layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """Each crystal's place, face and module."""
    frames = as_tensor("placements", placements).cpu().double()
    if frames.shape[1:] != (3, 3) or len(frames) < 2:
        raise ValueError(f"placements must be (modules, 3, 3) for two or more modules, got {tuple(frames.shape)}")
    middles, axes = frames[:, 0], normalize(frames[:, 1:], dim=-1)
    rows, columns = layout.offsets()
    offsets = torch.cartesian_prod(rows, columns).flip(1)
    faces = (axes.detach() * axes.new_tensor(layout.pitch[::-1])[:, None]).repeat_interleave(len(offsets), 0)
    modules = torch.arange(len(frames), device="cpu").repeat_interleave(len(offsets))
    return (middles[:, None] + offsets @ axes).flatten(0, 1), faces, modules


def ring_of_modules(count: int, radius: float, layout: Layout) -> Tensor:
    count, radius = _checks.integer("modules", count, 2), _checks.positive("radius", radius)
    width = 2 * float(layout.offsets()[1][-1]) + layout.pitch[1]
    if count > 2 and width > 2 * radius * math.tan(math.pi / count) * (1 + 1e-9):
        least = width / (2 * math.tan(math.pi / count))
        raise ValueError(f"{count} modules of {width:g} mm overlap at radius={radius:g}; they need {least:.5g} mm")
    angles = torch.arange(count, dtype=torch.float64, device="cpu") * (2 * math.pi / count)
    sin, cos, zero = angles.sin(), angles.cos(), torch.zeros_like(angles)
    vectors = (radius * sin, -radius * cos, zero), (cos, sin, zero), (zero, zero, zero + 1)
    return torch.stack([torch.stack(vector, 1) for vector in vectors], 1)


def check_faces(given: Any, count: int, ndim: int) -> Tensor:
    faces = held("faces", given).detach().cpu().double()
    if faces.shape != (count, ndim - 1, ndim):
        raise ValueError(f"faces must have shape {(count, ndim - 1, ndim)}, got {tuple(faces.shape)}")
    _checks.finite("faces", faces)
    edges = normalize(faces, dim=-1)
    if ((edges @ edges.mT - torch.eye(ndim - 1, device="cpu")).abs() > _SQUARE).any():
        raise ValueError("each detector's face must have edges of some length, at right angles to each other")
    return faces


def normals_of(faces: Tensor) -> Tensor:
    """Each as long as its face is large."""
    if faces.shape[1] == 1:
        return faces[:, 0].flip(1) * faces.new_tensor([1, -1])
    return torch.linalg.cross(faces[:, 0], faces[:, 1])


def guessed_faces(places: Tensor) -> Tensor:
    """Edges that reach halfway to the nearest neighbour, and to the nearest one in another direction."""
    from scipy.spatial import cKDTree

    nearest = cKDTree(places.numpy()).query(places.numpy(), min(_NEIGHBOURS, len(places)))[1][:, 1:]
    ways = places[torch.from_numpy(nearest)] - places[:, None]
    first = _edge(ways, ways.norm(dim=-1) > 0)
    if places.shape[1] == 2:
        return first[:, None]
    along = normalize(first, dim=-1)
    second = _edge(ways, (normalize(ways, dim=-1) * along[:, None]).sum(-1).abs() < _IN_LINE)
    return torch.stack([first, second - along * (second * along).sum(-1, keepdim=True)], 1)


def _edge(ways: Tensor, eligible: Tensor) -> Tensor:
    """The way to the nearest eligible neighbour, evened out with that from the one opposite, as on a curve."""
    if not eligible.any(1).all():
        raise ValueError("the detectors' faces cannot be told from their neighbours; give DetectorArray its faces")
    rows = torch.arange(len(ways), device="cpu")
    ahead = ways[rows, eligible.byte().argmax(1)]
    miss, opposite = (ways + ahead[:, None]).norm(dim=-1).min(1)
    has_opposite = miss < (1 - _IN_LINE) * 2 * ahead.norm(dim=-1)
    direction = normalize(torch.where(has_opposite[:, None], ahead - ways[rows, opposite], ahead), dim=-1)
    return direction * ahead.norm(dim=-1, keepdim=True)
