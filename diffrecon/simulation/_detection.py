"""Where a pair of photons meets a scanner's detectors."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from diffrecon.geometry import FWHM, DetectorArray, PETScanner, chance_of, faces_of, normals_of, timing_of
from diffrecon.phantoms import Draw


class Hits(NamedTuple):
    seen: Tensor  # which pairs met two detectors
    columns: list[Tensor]  # of each pair's event
    back: Tensor  # how far along its direction the first detector lies, which is a negative distance
    length: Tensor  # from there to the second


Detect = Callable[[Tensor, Tensor, Draw], Hits]  # from points and directions


def _in_rings(scanner: PETScanner, points: Tensor, direction: Tensor, draw: Draw) -> Hits:
    (x, y, *_), (dx, dy, *_) = points.unbind(1), direction.unbind(1)
    level, room = dx * dx + dy * dy, scanner.radius**2 - x * x - y * y
    middle = -(x * dx + y * dy) / level
    half = (middle**2 + room.clamp_min(0) / level).sqrt()
    columns, seen = [], room > 0
    for distance in (middle - half, middle + half):
        angle = torch.atan2(x + distance * dx, (y + distance * dy) * (1 if scanner.clockwise else -1))
        angle -= scanner.view_offset
        ring = torch.zeros_like(angle)
        if scanner.rings > 1:
            ring = ((points[:, 2] + distance * direction[:, 2]) / scanner.ring_spacing + scanner.rings / 2).floor()
            seen &= (ring >= 0) & (ring < scanner.rings)
        columns += [ring, (angle * (scanner.detectors / (2 * math.pi))).round() % scanner.detectors]
    if tof := scanner.tof:
        measured = torch.special.ndtri(draw(len(points))) * (tof.fwhm / FWHM) - middle
        columns.append((measured / tof.spacing + tof.bins / 2).floor().clamp(0, tof.bins - 1))
    return Hits(seen, columns, middle - half, 2 * half)


class _Faces:
    """Each photon stops in the first face that it meets."""

    def __init__(self, array: DetectorArray) -> None:
        from scipy.spatial import cKDTree

        self.array = array
        places, edges = _in_space(array.positions.detach().cpu().double()), _in_space(faces_of(array))
        if edges.shape[1] == 1:
            edges = torch.cat([edges, edges.new_tensor([0, 0, 1]).expand_as(edges)], 1)
        size = math.isqrt(len(places)) + 1  # then the clusters take as long to search as the few that are met
        order = torch.from_numpy(cKDTree(places.numpy()).indices)  # in which neighbours follow each other
        self.members = torch.cat([order, order[-1].repeat(-len(order) % size)]).view(-1, size)
        frames = [places[:, None], normals_of(edges)[:, None], edges / edges.square().sum(-1, keepdim=True)]
        self.faces = torch.cat(frames, 1)[self.members]
        middles, corners = places[self.members].mean(1), edges.square().sum((1, 2)).sqrt() / 2
        radii = ((places[self.members] - middles[:, None]).norm(dim=-1) + corners[self.members]).amax(1)
        self.balls = torch.cat([middles, radii[:, None]], 1)

    def _met(self, points: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """Each photon's detector, and the distance to it, which is infinite if there is none."""
        from diffrecon._kernels.cpu.first_hit import first_hit
        from diffrecon._kernels.cpu.runtime import parallel

        hits, distances = points.new_empty(len(points), dtype=torch.int64), points.new_empty(len(points))
        photons = (_in_space(part).contiguous() for part in (points, direction))
        parallel(
            first_hit, len(points), len(points) * self.balls.numel(), *photons, self.balls, self.faces, hits, distances
        )
        return self.members.flatten()[hits], distances

    def __call__(self, points: Tensor, direction: Tensor, draw: Draw) -> Hits:
        (first, back), (second, ahead) = self._met(points, -direction), self._met(points, direction)
        seen = (back + ahead).isfinite() & (draw(len(points)) < chance_of(self.array, first, second))
        columns = [first, second]
        if (windows := timing_of(self.array, first[seen], second[seen])) is not None:
            measured = (back - ahead)[seen] / 2 + torch.special.ndtri(draw(len(windows))) * windows[:, 0, 2]
            columns.append(torch.zeros_like(first).masked_scatter(seen, (measured[:, None] >= windows[..., 1]).sum(1)))
        return Hits(seen, columns, -back, back + ahead)


def _in_space(vectors: Tensor) -> Tensor:
    return pad(vectors, (0, 3 - vectors.shape[-1]))


def detection(scanner: Any) -> tuple[Detect, int]:
    """How the scanner detects, and in how many dimensions."""
    if hasattr(scanner, "faces"):
        return _Faces(scanner), scanner.positions.shape[1]
    if not hasattr(scanner, "rings"):
        raise TypeError(f"scanner must be a dr.PETScanner or a dr.DetectorArray, got {type(scanner).__name__}")
    return functools.partial(_in_rings, scanner), 2 if scanner.rings == 1 else 3
