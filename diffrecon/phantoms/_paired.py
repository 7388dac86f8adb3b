"""A brain whose structures come in mirrored pairs, for judging methods by a task."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch

from diffrecon._tensors import Seed, generator
from diffrecon.phantoms._phantom import Phantom
from diffrecon.phantoms._shapes import Ellipse, Shape


@dataclass(frozen=True, init=False)
class PairedPhantom(Phantom):
    """A phantom that knows its pairs of structures.

    Args:
        background: Shapes that belong to no pair.
        pairs: For each pair, the structure of higher density and then its partner.
        unit: As for ``Phantom``.

    Example:
        >>> left, right = dr.phantoms.Ellipse((-0.5, 0), 0.2, density=2.0), dr.phantoms.Ellipse((0.5, 0), 0.2)
        >>> len(dr.phantoms.PairedPhantom([], [(left, right)]).shapes)
        2
    """

    pairs: tuple[tuple[Shape, Shape], ...]

    def __init__(
        self, background: Iterable[Shape], pairs: Iterable[tuple[Shape, Shape]], unit: float | None = None
    ) -> None:
        object.__setattr__(self, "pairs", tuple(pairs))
        super().__init__([*background, *(shape for pair in self.pairs for shape in pair)], unit)


def paired_brain(seed: Seed = None) -> PairedPhantom:
    """A brain of activity 1 with 26 pairs of structures. In each, a random one has activity 2.00 and the other 1.95.

    The values and the task are those of Herman and Odhner, IEEE Trans. Med. Imaging 10, 336 (1991). The layout, a
    cortex around deep nuclei, is our own.

    Args:
        seed: For which side of each pair is higher: an integer or a ``torch.Generator``.

    Example:
        >>> len(dr.phantoms.paired_brain(seed=0).pairs)
        26
    """
    places = [
        (0.1, 0.28, 0.05, 0.09, 0.3),
        (0.1, -0.12, 0.07, 0.11, 0.0),
        (0.24, 0.08, 0.05, 0.1, -0.2),
        (0.09, -0.38, 0.05, 0.05, 0),
    ]
    for count, a, b, size in ((13, 0.68, 0.84, (0.06, 0.07)), (9, 0.47, 0.62, (0.07, 0.055))):
        for bearing in (math.pi * ((k + 0.5) / count - 0.5) for k in range(count)):
            places.append((a * math.cos(bearing), b * math.sin(bearing), *size, bearing))
    sides = (2 * torch.randint(2, (len(places),), generator=generator(seed), device="cpu") - 1).tolist()
    pairs = [
        (Ellipse((side * x, y), (a, b), side * angle, 1.0), Ellipse((-side * x, y), (a, b), -side * angle, 0.95))
        for side, (x, y, a, b, angle) in zip(sides, places)
    ]
    return PairedPhantom([Ellipse((0, 0), (0.79, 0.95))], pairs)
