"""Passes and seconds to a converged 3D PET image, by the criteria of the PETRIC challenge."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch
from scipy import ndimage
from torch import Tensor

import diffrecon as dr
from experiments.benchmarks.harness import Row, duration

_RMS, _MEAN = 0.01, 0.005  # of the reference's mean in the background
_MOST_PASSES = 200
_WEIGHTS = (2.5, 5, 10, 20, 40, 80, 160, 320, 640, 1280)


class Race:
    """A scan in PETRIC's layout, with its truth ``activity.hv``, from which the regions come."""

    def __init__(self, folder: Path, iterations: int = 300) -> None:
        self.scan = dr.load_scan(folder)
        self.A, width = self.scan.projector(), self.scan.grid.spacing[-1]  # STIR's paths count in voxels
        self.start, truth = (dr.load_image(folder / f"{name}.hv").data / width for name in ("OSEM_image", "activity"))
        self.start = self.start.clamp_min(1e-6 * self.start.max())
        level = truth[truth > 0.1 * truth.max()].median()
        self.whole = torch.from_numpy(ndimage.binary_fill_holes(truth > level / 2))
        self.background = torch.from_numpy(ndimage.binary_erosion((truth / level - 1).abs() < 0.05))
        labels, count = ndimage.label((truth > 2 * level) | (self.whole & (truth < level / 2)))
        self.regions = [self.background, *(torch.from_numpy(labels == k + 1) for k in range(count))]

        def error(weight: float) -> float:
            return float((self.solve(dr.SVRG(dr.priors.RelativeDifference(weight), 10, 16)) - truth)[self.whole].norm())

        self.weight = min(_WEIGHTS, key=error)
        self.prior = dr.priors.RelativeDifference(self.weight)
        self.reference = self.solve(dr.SVRG(self.prior, iterations, 16, decay=0.01))
        self.second = self.solve(dr.MAPEM(self.prior, 15 * iterations))

    def iterates(self, solver: dr.IterativeSolver) -> Iterator[Tensor]:
        return solver.iterate(self.scan.data, self.A, self.start, self.scan.background)

    def solve(self, solver: dr.IterativeSolver) -> Tensor:
        return solver(self.scan.data, self.A, self.start, self.scan.background)

    def excess(self, x: Tensor) -> float:
        """The worst criterion, over its limit."""
        off = (x - self.reference) / self.reference[self.background].mean()
        spreads = [off[mask].square().mean().sqrt() / _RMS for mask in (self.whole, self.background)]
        return float(torch.stack([*spreads, *(off[mask].mean().abs() / _MEAN for mask in self.regions)]).max())

    def run(self, iterates: Iterable[Tensor], passes: float) -> tuple[float, float]:
        """The passes and the seconds to the first image that has converged, and whose successor has too."""
        spent, first, started = 0.0, None, time.perf_counter()
        for count, x in enumerate(iterates, 1):
            spent += time.perf_counter() - started
            if not self.excess(x) <= 1:
                first = None
            elif first is not None:
                return first
            else:
                first = count * passes, spent
            started = time.perf_counter()
        return math.inf, spent


def petric() -> Iterator[Row]:
    race = Race(Path(os.environ["DIFFRECON_DATA"]) / "pet-3d-rdp")
    yield Row(
        f"The two references, with a weight of {race.weight:g}",
        f"{race.excess(race.second):.3f} of the tolerance apart",
    )
    for kind, passes in ((dr.SVRG, 2), (dr.BSREM, 1), (dr.PDHG, 1), (dr.MAPEM, 1)):
        options = {"likelihood": "poisson"} if kind is dr.PDHG else {}
        counts = (1,) if kind is dr.MAPEM else (4, 8, 16, 32)
        solvers = {m: kind(race.prior, _MOST_PASSES // passes, subsets=m, **options) for m in counts}
        results = {m: race.run(race.iterates(solver), passes) for m, solver in solvers.items()}
        best = min(results, key=results.get)
        taken, spent = race.run(race.iterates(solvers[best]), passes)
        name = f"{kind.__name__}, {best} subset{'s' * (best > 1)}"
        yield (
            Row(name, f"{taken:g} passes", duration(spent))
            if taken < math.inf
            else Row(name, f"over {_MOST_PASSES} passes")
        )


BENCHMARKS = [petric]
