"""Convex shapes. Each is a unit shape that is stretched, turned about z and moved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from diffrecon import _checks


@dataclass(frozen=True, init=False)
class Shape:
    center: tuple[float, ...]
    size: tuple[float, ...]
    angle: float
    density: float

    ndim: ClassVar[int] = 2
    #: The unit shape: the first ``_round`` coordinates lie in a ball, and ``normal · point ≤ bound`` for each face.
    _round: ClassVar[int] = 0
    _faces: ClassVar[tuple[tuple[float, ...], ...]] = ()

    def __init__(
        self, center: Sequence[float], size: float | Sequence[float], angle: float = 0.0, density: float = 1.0
    ) -> None:
        if len(center) != self.ndim:
            raise ValueError(f"center must have {self.ndim} coordinates for {type(self).__name__}, got {center!r}")
        object.__setattr__(self, "center", tuple(_checks.number("center", c) for c in center))
        object.__setattr__(self, "size", _checks.per_axis("size", size, self.ndim))
        object.__setattr__(self, "angle", _checks.number("angle", angle))
        object.__setattr__(self, "density", _checks.number("density", density))

    def _reach(self) -> tuple[float, ...]:
        """Half the sides of a box around the shape."""
        cos, sin, (a, b, *rest) = abs(math.cos(self.angle)), abs(math.sin(self.angle)), self.size
        return (a * cos + b * sin, a * sin + b * cos, *rest)

    def _local(self, vector: Sequence[Tensor]) -> list[Tensor]:
        cos, sin, (x, y, *rest) = math.cos(self.angle), math.sin(self.angle), vector
        return [c / size for c, size in zip((x * cos + y * sin, y * cos - x * sin, *rest), self.size)]

    def _contains(self, point: Sequence[Tensor]) -> Tensor:
        local = self._local([p - c for p, c in zip(point, self.center)])
        inside = _dot(local[: self._round], local) <= 1 if self._round else torch.tensor(True, device=local[0].device)
        for *normal, bound in self._faces:
            inside = inside & (_dot(normal, local) <= bound)
        return inside

    def _interval(self, point: Sequence[Tensor], direction: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The multiples of ``direction`` at which a line enters and leaves. They are equal if it misses."""
        p, d = self._local([p - c for p, c in zip(point, self.center)]), self._local(direction)
        enter, leave = p[0].new_tensor(-1e30), p[0].new_tensor(1e30)
        if self._round:
            square = _dot(d[: self._round], d).clamp_min(1e-60)
            middle = -_dot(p[: self._round], d) / square
            nearest = [a + middle * b for a, b in zip(p[: self._round], d)]
            half = ((1 - _dot(nearest, nearest)).clamp_min(0) / square).sqrt()
            enter, leave = middle - half, middle + half
        for *normal, bound in self._faces:
            rate = _dot(normal, d)
            crossing = (bound - _dot(normal, p)) / torch.where(rate == 0, 1e-60, rate)
            enter = torch.where(rate < 0, torch.maximum(enter, crossing), enter)
            leave = torch.where(rate >= 0, torch.minimum(leave, crossing), leave)
        return enter, torch.maximum(enter, leave)


def _dot(a: Sequence[Tensor | float], b: Sequence[Tensor]) -> Tensor:
    first, *others = (u * v for u, v in zip(a, b))
    return sum(others, first)


class Ellipse(Shape):
    """An ellipse.

    Args:
        center: ``(x, y)``.
        size: The semi-axes, along its own x and y.
        angle: Its turn, counter-clockwise in radians.
        density: What it adds to the image.

    Example:
        >>> dr.phantoms.Ellipse((0.0, 0.2), (0.5, 0.3), angle=0.1).density
        1.0
    """

    _round = 2


class Rectangle(Shape):
    """A rectangle whose ``size`` is its half-sides. Arguments as for ``Ellipse``.

    Example:
        >>> dr.phantoms.Rectangle((0, 0), 0.5).size
        (0.5, 0.5)
    """

    _faces = ((1, 0, 1), (-1, 0, 1), (0, 1, 1), (0, -1, 1))


class Triangle(Shape):
    """An isosceles triangle. Unless it is turned, its tip points along y.

    Args:
        center: The middle of its base, ``(x, y)``.
        size: Half its base, and its height.
        angle, density: As for ``Ellipse``.

    Example:
        >>> dr.phantoms.Triangle((0, -0.5), (0.4, 1.0)).size
        (0.4, 1.0)
    """

    _faces = ((0, -1, 0), (1, 1, 1), (-1, 1, 1))


class Ellipsoid(Shape):
    """An ellipsoid.

    Args:
        center: ``(x, y, z)``.
        size: The semi-axes, or one radius.
        angle: Its turn about z, counter-clockwise in radians.
        density: What it adds to the image.

    Example:
        >>> dr.phantoms.Ellipsoid((0, 0, 0), 5.0).size
        (5.0, 5.0, 5.0)
    """

    ndim, _round = 3, 3


class Cylinder(Shape):
    """An elliptical cylinder along z.

    Args:
        center, angle, density: As for ``Ellipsoid``.
        size: Its two semi-axes, and half its length.

    Example:
        >>> dr.phantoms.Cylinder((0, 0, 0), (100, 100, 80)).ndim
        3
    """

    ndim, _round, _faces = 3, 2, ((0, 0, 1, 1), (0, 0, -1, 1))


class Box(Shape):
    """A box.

    Args:
        center, angle, density: As for ``Ellipsoid``.
        size: Its half-sides.

    Example:
        >>> dr.phantoms.Box((0, 0, 0), (3, 2, 1), angle=0.5).ndim
        3
    """

    ndim = 3
    _faces = ((1, 0, 0, 1), (-1, 0, 0, 1), (0, 1, 0, 1), (0, -1, 0, 1), (0, 0, 1, 1), (0, 0, -1, 1))
