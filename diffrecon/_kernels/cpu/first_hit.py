"""Which detector a photon meets first. Detectors are searched in clusters of neighbours, each inside a ball."""

import math
from typing import Any

from diffrecon._kernels.cpu.runtime import inline, kernel


@inline
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _along(face: Any, axis: int, point: Any) -> float:
    """A point's coordinate in a face's frame."""
    return _dot(face[axis], point) - _dot(face[axis], face[0])


@kernel
def first_hit(first: int, last: int, starts: Any, ways: Any, balls: Any, faces: Any, hits: Any, distances: Any) -> None:
    """``balls`` is ``(clusters, 4)``: a middle and a radius. ``faces`` is ``(clusters, size, 4, 3)``: a middle, a
    normal, and each edge over its squared length. A hit is a flat index into those, or -1.
    """
    for k in range(first, last):
        start, way, hit, nearest = starts[k], ways[k], -1, math.inf
        for cluster in range(len(balls)):
            ball = balls[cluster]
            ahead = _dot(ball, way) - _dot(start, way)
            aside = _dot(ball, ball) - 2 * _dot(ball, start) + _dot(start, start) - ahead * ahead
            if aside > ball[3] ** 2 or not -ball[3] < ahead < nearest + ball[3]:
                continue
            for place in range(faces.shape[1]):
                face = faces[cluster, place]
                distance = -_along(face, 1, start) / _dot(face[1], way)
                across = _along(face, 2, start) + distance * _dot(face[2], way)
                up = _along(face, 3, start) + distance * _dot(face[3], way)
                if 0 < distance < nearest and abs(across) <= 0.5 and abs(up) <= 0.5:
                    hit, nearest = cluster * faces.shape[1] + place, distance
        hits[k], distances[k] = hit, nearest
