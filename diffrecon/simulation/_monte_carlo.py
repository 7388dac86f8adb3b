"""PET photon by photon. Nothing here uses a projector, so each is a check on the other."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import Array, Seed, as_tensor, generator
from diffrecon.geometry import Grid, ListMode, Scanner, could_record, indices_of, sinogram_index
from diffrecon.operators import attenuation_map, on_grid
from diffrecon.phantoms import Draw, Phantom, choose, random_points
from diffrecon.simulation._detection import Detect, detection

_CHUNK = 1 << 17  # pairs that are followed at once


def _uniform(seed: Seed) -> Draw:
    source = generator(seed)
    return lambda *shape: torch.rand(shape, generator=source, dtype=torch.float64, device="cpu")


def _in_pixels(pixels: Tensor, grid: Grid, draw: Draw) -> Tensor:
    """A random point in each of these pixels, as ``(x, y[, z])``."""
    axes = zip(grid.coordinates(), torch.unravel_index(pixels, grid.shape), grid.spacing)
    return torch.stack([centres[index] + (draw(len(pixels)) - 0.5) * size for centres, index, size in axes][::-1], 1)


def _from_image(activity: Array, grid: Grid, draw: Draw) -> Iterator[Tensor]:
    image = as_tensor("activity", activity).detach().cpu()
    if image.shape != grid.shape:
        raise ValueError(f"activity must have the grid's shape {grid.shape}, got {tuple(image.shape)}")
    _checks.finite("activity", image)
    _checks.non_negative("activity", image, "clip it at zero")
    cumulative = image.flatten().double().cumsum(0)
    while True:
        yield _in_pixels(choose(cumulative, _CHUNK, draw), grid, draw)


def _survivors(start: Tensor, direction: Tensor, length: Tensor, mu: Tensor, grid: Grid, draw: Draw) -> Tensor:
    """Woodcock tracking: step as if through the densest medium, and let each collision be real in proportion."""
    alive, densest = torch.ones_like(length, dtype=torch.bool), float(mu.max())
    moving = torch.arange(len(length), device="cpu")
    travelled = torch.zeros_like(length)
    size = start.new_tensor(mu.shape)
    while len(moving) and densest > 0:
        travelled = travelled - torch.log1p(-draw(len(moving))) / densest
        cell = indices_of(grid, start[moving] + travelled[:, None] * direction[moving]).round()
        inside = ((cell >= 0) & (cell < size)).all(1) & (on_the_way := travelled < length[moving])
        absorbed = inside & (draw(len(moving)) * densest < mu[(cell * inside[:, None]).long().unbind(1)])
        alive[moving[absorbed]] = False
        moving, travelled = moving[on_the_way & ~absorbed], travelled[on_the_way & ~absorbed]
    return alive


def _events(points: Tensor, scanner: Scanner, detect: Detect, draw: Draw, medium: Any = None) -> tuple[Tensor, Tensor]:
    """The events that pairs from these points give, and which points gave them."""
    count, azimuth = len(points), 2 * math.pi * draw(len(points))
    direction = torch.stack([azimuth.cos(), azimuth.sin()], 1)
    if points.shape[1] == 3:
        rise = 2 * draw(count, 1) - 1
        direction = torch.cat([direction * (1 - rise**2).sqrt(), rise], 1)
    hits = detect(points, direction, draw)
    source = hits.seen.nonzero()[:, 0]
    events = torch.stack(hits.columns, 1)[source].int()
    kept = could_record(scanner, events)
    if medium is not None:
        start = points[source] + hits.back[source, None] * direction[source]
        kept &= _survivors(start, direction[source], hits.length[source], medium[0], medium[1], draw)
    return events[kept], source[kept]


def monte_carlo(
    activity: Phantom | Array,
    scanner: Scanner,
    emissions: int,
    grid: Grid | None = None,
    attenuation: Any = None,
    seed: Seed = None,
) -> ListMode:
    """Simulate a PET scan: draw emission points and directions, and find the detectors that each pair hits.

    One ring is a flat world in which every pair from inside it is detected. With several rings, most pairs escape.
    ``.histogram()`` of the result gives the tube counts. A ``DetectorArray``'s efficiencies are chances here: if any
    can exceed one, all are scaled down alike.

    Args:
        activity: A phantom, whose negative parts emit nothing, or an image on ``grid``.
        scanner: A ``dr.PETScanner``, or a ``dr.DetectorArray``, where a photon stops in the first face that it meets.
        emissions: How many pairs to emit.
        grid: The grid of the images, or the one that the phantom fits.
        attenuation: A map per mm on ``grid``.
        seed: An integer or a ``torch.Generator``.

    Example:
        >>> scanner = dr.PETScanner(64, radius=50)
        >>> len(dr.simulation.monte_carlo(dr.phantoms.dutta_2(), scanner, 1000, dr.Grid((64, 64)), seed=0))
        1000
    """
    remaining, draw, medium = _checks.integer("emissions", emissions), _uniform(seed), None
    detect, ndim = detection(scanner)
    if grid is not None:
        scanner.check_grid(grid)
        if attenuation is not None:
            medium = on_grid(attenuation_map(attenuation, grid), grid).detach().cpu().reshape(grid.shape), grid
    elif attenuation is not None or not isinstance(activity, Phantom):
        raise ValueError("grid must be given with an activity image or an attenuation map, got None")
    if isinstance(activity, Phantom):
        chunks = random_points(activity, grid, ndim, _CHUNK, draw)
    else:
        assert grid is not None
        chunks = _from_image(activity, grid, draw)
    events = []
    while remaining > 0:
        points = next(chunks)[:remaining]
        events.append(_events(points, scanner, detect, draw, medium)[0])
        remaining -= len(points)
    return ListMode(scanner, torch.cat(events))


def probability_matrix(scanner: Scanner, grid: Grid, emissions: int = 1000, seed: Seed = None) -> Tensor:
    """A Monte Carlo estimate of the chance that each bin detects a pair from each pixel.

    Args:
        scanner: As for ``monte_carlo``.
        grid: The image's grid.
        emissions: How many pairs to emit from each pixel.
        seed: An integer or a ``torch.Generator``. By default, torch's global generator.

    Returns:
        A sparse ``(bins, pixels)`` matrix for ``dr.MatrixOperator(matrix, grid.shape, scanner.shape)``.

    Example:
        >>> dr.simulation.probability_matrix(dr.PETScanner(8, radius=50), dr.Grid((2, 2)), 64).to_dense().sum(0)
        tensor([1., 1., 1., 1.])
    """
    scanner.check_grid(grid)
    emissions, draw, pixels = _checks.integer("emissions", emissions), _uniform(seed), math.prod(grid.shape)
    (detect, _), found = detection(scanner), []
    for first in range(0, pixels * emissions, _CHUNK):
        pixel = torch.arange(first, min(first + _CHUNK, pixels * emissions), device="cpu") // emissions
        events, source = _events(_in_pixels(pixel, grid, draw), scanner, detect, draw)
        row = torch.zeros_like(source)
        for index, size in zip(sinogram_index(ListMode(scanner, events)), scanner.shape):
            row = row * size + index
        found.append((row * pixels + pixel[source]).unique(return_counts=True))
    keys, counts = (torch.cat(part) for part in zip(*found))
    index, shape = torch.stack([keys // pixels, keys % pixels]), (math.prod(scanner.shape), pixels)
    return torch.sparse_coo_tensor(index, counts / emissions, shape, check_invariants=False).coalesce()
