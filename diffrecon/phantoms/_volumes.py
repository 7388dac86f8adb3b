"""3D phantoms for emission tomography, in mm."""

import math

import torch

from diffrecon import _checks
from diffrecon._tensors import Seed, generator
from diffrecon.phantoms._catalog import random_ellipses
from diffrecon.phantoms._phantom import Phantom
from diffrecon.phantoms._shapes import Cylinder, Ellipsoid, Shape


def _around(radius: float, sector: int) -> tuple[float, float]:
    return radius * math.cos(sector * math.pi / 3), radius * math.sin(sector * math.pi / 3)


def jaszczak() -> Phantom:
    """A Jaszczak-like tank, 216 mm wide and 186 mm long, of density 1.

    Six sectors of cold rods, 4.8 to 12.7 mm thick, fill its lower half. Six cold spheres, 9.5 to 31.8 mm, lie above.

    Example:
        >>> dr.phantoms.jaszczak().density(torch.tensor([[0.0, 0.0, 40.0], [60.0, 0.0, 40.0]]))
        tensor([1., 0.])
    """
    shapes: list[Shape] = [Cylinder((0, 0, 0), (108, 108, 93))]
    for sector, diameter in enumerate((9.5, 12.7, 15.9, 19.1, 25.4, 31.8)):
        shapes.append(Ellipsoid((*_around(60, sector), 40), diameter / 2, density=-1))
    for sector, diameter in enumerate((4.8, 6.4, 7.9, 9.5, 11.1, 12.7)):
        cos, sin = _around(1, sector)
        for row in range(12):  # a triangular lattice whose pitch is twice the diameter
            for place in range(row + 1):
                out, side = 12 + diameter + row * diameter * math.sqrt(3), (2 * place - row) * diameter
                if math.hypot(out, side) + diameter / 2 < 102:
                    center = (out * cos - side * sin, out * sin + side * cos, -44)
                    shapes.append(Cylinder(center, (diameter / 2, diameter / 2, 44), density=-1))
    return Phantom(shapes, unit=1)


def nema(contrast: float = 4.0) -> Phantom:
    """A NEMA-like image-quality phantom: an elliptical body, 300 by 230 by 180 mm, of density 1.

    Six spheres, 10 to 37 mm, circle a cold lung insert in the plane z = 0.

    Args:
        contrast: The spheres' density.

    Example:
        >>> dr.phantoms.nema().density(torch.tensor([[0.0, 0.0, 0.0], [57.2, 0.0, 0.0]]))
        tensor([0., 4.])
    """
    extra = _checks.number("contrast", contrast, 0, closed=True) - 1
    spheres = [Ellipsoid((*_around(57.2, k), 0), d / 2, density=extra) for k, d in enumerate((10, 13, 17, 22, 28, 37))]
    return Phantom([Cylinder((0, 0, 0), (150, 115, 90)), Cylinder((0, 0, 0), (25, 25, 90), density=-1), *spheres], 1)


def random_ellipsoids(count: int = 24, seed: Seed = None) -> Phantom:
    """The shapes of ``random_ellipses`` as ellipsoids at random heights in a cylinder. It fits the grid's plane.

    Args:
        count, seed: As for ``random_ellipses``.

    Example:
        >>> dr.phantoms.random_ellipsoids(seed=0).rasterize(dr.Grid((8, 16, 16))).shape
        torch.Size([8, 16, 16])
    """
    random = generator(seed)
    body, *flat = random_ellipses(count, random).shapes
    heights = (torch.rand(len(flat), generator=random, device="cpu") * 1.6 - 0.8).tolist()
    inner = (Ellipsoid((*s.center, z), (*s.size, 1.5 * max(s.size)), s.angle, s.density) for s, z in zip(flat, heights))
    return Phantom([Cylinder((0, 0, 0), (*body.size, 1.3), body.angle, body.density), *inner])
