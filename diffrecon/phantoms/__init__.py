"""Test objects made of simple shapes, with exact line integrals."""

from diffrecon.phantoms._catalog import dutta_1, dutta_2, random_ellipses, random_shapes, shepp_logan
from diffrecon.phantoms._paired import PairedPhantom, paired_brain
from diffrecon.phantoms._phantom import Phantom, half_width
from diffrecon.phantoms._points import Draw, choose, random_points
from diffrecon.phantoms._shapes import Box, Cylinder, Ellipse, Ellipsoid, Rectangle, Triangle
from diffrecon.phantoms._volumes import jaszczak, nema, random_ellipsoids

__all__ = [
    "Box",
    "Cylinder",
    "Ellipse",
    "Ellipsoid",
    "PairedPhantom",
    "Phantom",
    "Rectangle",
    "Triangle",
    "dutta_1",
    "dutta_2",
    "jaszczak",
    "nema",
    "paired_brain",
    "random_ellipses",
    "random_ellipsoids",
    "random_shapes",
    "shepp_logan",
]
