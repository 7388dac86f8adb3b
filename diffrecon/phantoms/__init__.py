"""Test objects made of simple shapes, with exact line integrals."""

from diffrecon.phantoms._catalog import dutta_1, dutta_2, random_ellipses, random_shapes, shepp_logan
from diffrecon.phantoms._phantom import Phantom
from diffrecon.phantoms._shapes import Ellipse, Rectangle, Triangle

__all__ = [
    "Ellipse",
    "Phantom",
    "Rectangle",
    "Triangle",
    "dutta_1",
    "dutta_2",
    "random_ellipses",
    "random_shapes",
    "shepp_logan",
]
