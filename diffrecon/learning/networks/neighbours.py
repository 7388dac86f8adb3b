"""What lets a 2D network see the slices next to its own."""

from torch import Tensor, nn

from diffrecon import _checks

_FURTHEST = 8  # slices to each side; beyond that, a network with ndim=3 is cheaper


def check_neighbours(neighbours: int, ndim: int) -> int:
    if _checks.integer("neighbours", neighbours, 0, _FURTHEST) and ndim != 2:
        raise ValueError(f"neighbours are the slices beside a 2D network's own, got ndim={ndim}; leave out one of them")
    return int(neighbours)


class AcrossSlices(nn.Module):
    """Adds to each slice's features a mix of those at the same place in its neighbours.

    It starts at zero, so a trained 2D network that gains it is at first the same network.
    """

    def __init__(self, width: int, neighbours: int) -> None:
        super().__init__()
        self.mix = nn.Conv2d(width, width, (2 * neighbours + 1, 1), padding=(neighbours, 0), bias=False)
        nn.init.zeros_(self.mix.weight)

    def forward(self, features: Tensor, slices: int) -> Tensor:
        """``features`` are ``(volumes · slices, width, y, x)``. With channels stored last, none are copied."""
        stored = features.movedim(1, -1)
        columns = stored.reshape(len(stored) // slices, slices, -1, stored.shape[-1])
        mixed = self.mix(columns.movedim(-1, 1)).movedim(1, -1)
        return features + mixed.reshape(stored.shape).movedim(-1, 1)


def as_slices(volumes: Tensor) -> Tensor:
    """From ``(samples, channels, z, y, x)`` to ``(samples · z, channels, y, x)``."""
    if volumes.ndim != 5:
        raise ValueError(f"a network with neighbours takes (samples, channels, z, y, x), got {tuple(volumes.shape)}")
    return volumes.movedim(2, 1).flatten(0, 1)


def as_volumes(slices: Tensor, count: int) -> Tensor:
    """The inverse, for volumes of this many slices."""
    return slices.unflatten(0, (-1, count)).movedim(1, 2)
