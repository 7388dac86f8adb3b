"""Standard and random 2D phantoms. All fit the grid that they are drawn on."""

import math
from collections.abc import Sequence

import torch

from diffrecon import _checks
from diffrecon._tensors import Seed, generator
from diffrecon.phantoms._phantom import Phantom
from diffrecon.phantoms._shapes import Ellipse, Rectangle, Shape, Triangle

TYPES: dict[int, type[Shape]] = {1: Ellipse, 2: Rectangle, 3: Triangle}


def from_rows(rows: Sequence[Sequence[float]]) -> Phantom:
    """From rows of x, y, two sizes, angle, type and density."""
    return Phantom(TYPES[int(kind)]((x, y), (a, b), angle, density) for x, y, a, b, angle, kind, density in rows)


def shepp_logan(modified: bool = True) -> Phantom:
    """The head of Shepp and Logan, IEEE Trans. Nucl. Sci. 21, 21 (1974).

    Args:
        modified: Use Toft's higher contrast, with values from 0 to 1. The original runs from 0 to 2.

    Example:
        >>> dr.phantoms.shepp_logan().rasterize(dr.Grid((128, 128))).max()
        tensor(1.)
    """
    rows = [  # x, y, semi-axes, degrees, original and modified density
        (0, 0, 0.69, 0.92, 0, 2, 1),
        (0, -0.0184, 0.6624, 0.874, 0, -0.98, -0.8),
        (0.22, 0, 0.11, 0.31, -18, -0.02, -0.2),
        (-0.22, 0, 0.16, 0.41, 18, -0.02, -0.2),
        (0, 0.35, 0.21, 0.25, 0, 0.01, 0.1),
        (0, 0.1, 0.046, 0.046, 0, 0.01, 0.1),
        (0, -0.1, 0.046, 0.046, 0, 0.01, 0.1),
        (-0.08, -0.605, 0.046, 0.023, 0, 0.01, 0.1),
        (0, -0.605, 0.023, 0.023, 0, 0.01, 0.1),
        (0.06, -0.605, 0.023, 0.046, 0, 0.01, 0.1),
    ]
    return from_rows([(*row[:4], math.radians(row[4]), 1, row[6 if modified else 5]) for row in rows])


def dutta_1() -> Phantom:
    """Table 1 of P. Dutta, Study on Geometric Models of Medical Images (Indian Statistical Institute): 18 shapes.

    It is kept as printed, so two shapes cancel and parts are negative. Clip it at zero to use it as an emitter.

    Example:
        >>> len(dr.phantoms.dutta_1().shapes)
        18
    """
    return from_rows([
        (0.15, 0, 0.15, 0.08, 1.57, 1, 0.4),
        (0.15, 0, 0.15, 0.08, 3.14, 1, -0.4),
        (0.15, 0, 0.15, 0.08, -0.785, 1, 0.4),
        (0.15, 0, 0.15, 0.08, -0.785, 1, -0.4),
        (-0.55, 0, 0.15, 0.08, 0.785, 1, 0.3),
        (-0.55, 0, 0.15, 0.08, 3.14, 1, -0.3),
        (-0.55, 0, 0.15, 0.08, -0.785, 1, 0.3),
        (-0.55, 0, 0.15, 0.08, 1.57, 1, -0.3),
        (0, 0, 0.95, 0.80, 0, 1, 0.45),
        (0, 0, 0.85, 0.72, 0, 1, -0.45),
        (0.25, 0.34, 0.35, 0.15, 0.785, 1, 0.35),
        (0.25, -0.34, 0.35, 0.15, -0.785, 1, 0.35),
        (-0.25, 0.34, 0.28, 0.009, -0.392, 2, -0.5),
        (-0.16, -0.16, 0.02, 0.19, 1.57, 3, 0.33),
        (-0.1, -0.16, 0.22, 0.019, 0, 2, -0.533),
        (-0.04, -0.16, 0.02, 0.19, -1.57, 3, 0.33),
        (0.45, 0, 0.103, 0.106, 0, 3, 0.5),
        (0.45, 0, 0.103, 0.106, 3.14, 3, 0.5),
    ])  # fmt: skip


def dutta_2() -> Phantom:
    """Table 2 of the same dissertation as ``dutta_1``: an emission head of 9 ellipses.

    Example:
        >>> dr.phantoms.dutta_2().rasterize(dr.Grid((64, 64))).max()
        tensor(2.)
    """
    return from_rows([
        (0, 0, 0.69, 0.92, 0, 1, 0.1),
        (0, -0.018, 0.66, 0.87, 0, 1, 0.9),
        (0, 0.35, 0.21, 0.25, 0, 1, 1),
        (0.35, 0, 0.11, 0.31, -0.314, 1, -0.7),
        (-0.35, 0, 0.16, 0.41, 0.314, 1, -0.5),
        (0, -0.1, 0.046, 0.046, 0, 1, 0.5),
        (-0.08, -0.605, 0.046, 0.023, 0, 1, 0.5),
        (0.06, -0.605, 0.023, 0.046, 0, 1, 0.5),
        (0.5, -0.5, 0.0375, 0.125, -0.524, 1, 0.5),
    ])  # fmt: skip


def _random(kinds: Sequence[type[Shape]], count: int, seed: Seed) -> Phantom:
    count = _checks.integer("count", count)
    (a, b, turn, level, *_), *draws = torch.rand(count, 7, generator=generator(seed), device="cpu").tolist()
    body = Ellipse((0, 0), (0.6 + 0.35 * a, 0.6 + 0.35 * b), math.pi * turn, 0.2 + 0.4 * level)
    shapes: list[Shape] = [body]
    cold: list[tuple[tuple[float, float], float]] = []
    for a, b, turn, level, radius, bearing, kind in draws:
        size = (0.02 + 0.26 * a * a, 0.02 + 0.26 * b * b)
        reach = math.hypot(*size)
        distance = math.sqrt(radius) * (min(body.size) - reach)
        center = (distance * math.cos(2 * math.pi * bearing), distance * math.sin(2 * math.pi * bearing))
        density = 0.9 * level - 0.35
        if density < 0:  # cold shapes stay apart, so the sum is never negative
            apart = all(math.dist(center, other) > reach + other_reach for other, other_reach in cold)
            density = body.density * density / 0.35 if apart else -density
            cold += [(center, reach)] * apart
        shapes.append(kinds[int(kind * len(kinds))](center, size, 2 * math.pi * turn, density))
    return Phantom(shapes)


def random_ellipses(count: int = 12, seed: Seed = None) -> Phantom:
    """An elliptical body with hot and cold ellipses inside it, never negative.

    Args:
        count: Shapes in all.
        seed: An integer or a ``torch.Generator``. By default, torch's global generator.

    Example:
        >>> dr.phantoms.random_ellipses(seed=1) == dr.phantoms.random_ellipses(seed=1)
        True
    """
    return _random([Ellipse], count, seed)


def random_shapes(count: int = 12, seed: Seed = None) -> Phantom:
    """Like ``random_ellipses``, with rectangles and triangles among the inner shapes.

    Args:
        count, seed: As for ``random_ellipses``.

    Example:
        >>> len(dr.phantoms.random_shapes(5, seed=0).shapes)
        5
    """
    return _random(list(TYPES.values()), count, seed)
