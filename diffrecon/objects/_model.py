"""The state-space model of a tube. Its state is x, y, radius, density, and the slopes of x and y along z."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from diffrecon import _checks
from diffrecon._tensors import Seed, generator
from diffrecon.geometry import Grid
from diffrecon.objects._tube import Floats, Tube, check_scene


@dataclass(frozen=True)
class TubeModel:
    """What tubes are like. Each wander is the standard deviation of a random walk's change over 1 mm along z.

    Attributes:
        radius: The least and greatest, in mm.
        density: The least and greatest, in image units.
        slope: The standard deviation of the centre line's slope from z.
        bend: The wander of that slope.
        taper: The wander of the radius, as a fraction of its range's middle.
        fade: The same for the density.

    Example:
        >>> vessels = dr.objects.TubeModel(radius=(1.0, 3.0), density=(0.01, 0.04))
    """

    radius: tuple[float, float] = (3.0, 6.0)
    density: tuple[float, float] = (0.7, 1.5)
    slope: float = 0.2
    bend: float = 0.02
    taper: float = 0.012
    fade: float = 0.012

    def __post_init__(self) -> None:
        for name in ("radius", "density"):
            low, high = _checks.per_axis(name, getattr(self, name), 2)
            if low >= high:
                raise ValueError(f"{name} must be (least, greatest), got {getattr(self, name)}")
        for name in ("slope", "bend", "taper", "fade"):
            _checks.positive(name, getattr(self, name))

    def _motion(self, distance: float) -> tuple[Floats, Floats]:
        """The transition over a distance along z, and the covariance that it adds."""
        transition, noise = np.eye(6), np.zeros((6, 6))
        for place, slope in ((0, 4), (1, 5)):
            transition[place, slope] = distance
            noise[np.ix_((place, slope), (place, slope))] = self.bend**2 * np.array(
                [[distance**2 / 3, distance / 2], [distance / 2, 1]]
            )
        noise[2, 2], noise[3, 3] = (self.taper * np.mean(self.radius)) ** 2, (self.fade * np.mean(self.density)) ** 2
        return transition, noise * distance

    def _birth(self, grid: Grid) -> tuple[Floats, Floats]:
        """The mean and covariance of a state of which nothing has been seen."""
        sigmas = [
            *(length / 2 for length in grid.extent[:0:-1]),
            np.ptp(self.radius) / 2,
            np.ptp(self.density) / 2,
            self.slope,
            self.slope,
        ]
        return np.array([0, 0, np.mean(self.radius), np.mean(self.density), 0, 0]), np.diag(sigmas) ** 2


def simulate(grid: Grid, count: int = 3, model: TubeModel | None = None, seed: Seed = None) -> list[Tube]:
    """Random tubes, each over at least two thirds of the slices, that stay in the field of view and do not touch.

    Args:
        grid: The volume.
        count: How many tubes.
        model: What tubes are like. By default ``TubeModel()``.
        seed: An integer or a ``torch.Generator``. By default, torch's global generator.

    Example:
        >>> len(dr.objects.simulate(dr.Grid((40, 64, 64)), count=4, seed=0))
        4
    """
    check_scene(grid)
    model, count, tubes = model or TubeModel(), _checks.integer("count", count, 0), list[Tube]()
    random = np.random.default_rng(int(torch.randint(2**62, (), generator=generator(seed), device="cpu")))
    (transition, noise), z, reach = model._motion(grid.spacing[0]), grid.coordinates()[0], min(grid.extent[1:]) / 2
    taken, limits = list[Floats](), np.array([model.radius, model.density]).T
    for _ in range(2000 * count):
        state = np.array(
            [*random.uniform(-reach, reach, 2), *random.uniform(*limits), *random.normal(0, model.slope, 2)]
        )
        path = np.array(
            [
                state := transition @ state + kick
                for kick in random.normal(size=(len(z), 6)) @ np.linalg.cholesky(noise).T
            ]
        )
        path[:, 2:4] = np.clip(path[:, 2:4], *limits)
        apart = all((np.hypot(*(path - other)[:, :2].T) > path[:, 2] + other[:, 2]).all() for other in taken)
        if apart and (np.hypot(*path[:, :2].T) + path[:, 2] < reach).all():
            first, cut = random.integers(0, math.floor(len(z) / 6) + 1, 2)
            taken.append(path)
            part = torch.cat([torch.from_numpy(path[:, :4]), z[:, None]], 1)[first : len(z) - cut].float()
            tubes.append(Tube(part[:, [0, 1, 4]], part[:, 2], part[:, 3]))
        if len(tubes) == count:
            break
    if len(tubes) < count:
        raise ValueError(
            f"found room for {len(tubes)} of {count} tubes; use a wider grid, or a model with less radius or bend"
        )
    return tubes
