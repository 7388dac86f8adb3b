"""Time to a converged image: penalised PET, to within 1% of the posterior's maximum."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import torch
from torch import Tensor

import diffrecon as dr
from experiments.benchmarks.harness import Row, duration

_TOLERANCE = 0.01  # the root-mean-square error inside the head, over the limit's mean there
_MOST_SECONDS = 20
_SUBSETS = (4, 8, 16)
_DECAYS = (0.0, 0.02, 0.1)
_WEIGHT = 2.0


class _Race:
    """One scan, and its limit. deepinv's prior has only the four nearest neighbours, so ours takes those."""

    def __init__(self) -> None:
        grid = dr.Grid((128, 128), 2.0)
        self.A = dr.projector(dr.PETScanner(320, 200.0), grid)
        truth = dr.phantoms.dutta_2().rasterize(grid)
        self.y = dr.simulation.poisson_noise(self.A(truth) * (2e6 / self.A(truth).sum()), seed=0)
        self.prior = dr.priors.RelativeDifference(_WEIGHT, neighbors=4)
        self.start = dr.OSEM(1, 8)(self.y, self.A)
        self.inside = truth > 0
        self.limit = dr.SVRG(self.prior, 1000, 8)(self.y.double(), self.A, init=self.start.double())

    def error(self, x: Tensor) -> float:
        limit = self.limit[self.inside]
        return float((x.view_as(self.limit)[self.inside] - limit).square().mean().sqrt() / limit.mean())

    def run(self, iterates: Iterable[Tensor]) -> tuple[float, float, int]:
        """The error that is left over the tolerance, the seconds without the checks, and the iterations."""
        spent, started = 0.0, time.perf_counter()
        for count, x in enumerate(iterates, 1):  # noqa: B007
            spent += time.perf_counter() - started
            if not (error := self.error(x)) > _TOLERANCE or spent > _MOST_SECONDS:
                break
            started = time.perf_counter()
        return math.inf if math.isnan(error) else max(error, _TOLERANCE), spent, count

    def ours(self, solver: dr.IterativeSolver) -> Iterator[Tensor]:
        return solver.iterate(self.y, self.A, init=self.start)

    def deepinv(self, subsets: int, decay: float) -> Iterator[Tensor]:
        import deepinv

        views = self.A.divide_views(subsets)
        parts = [self.A.subset(chosen) for chosen in views]
        physics = deepinv.physics.stack(*(deepinv.physics.LinearPhysics(part, part.H) for part in parts))
        y = deepinv.utils.TensorList([self.y[None, None, chosen] for chosen in views])
        solver = deepinv.optim.BSREM(prior=deepinv.optim.RDP(), num_subsets=subsets)
        sensitivities = [part.H(torch.ones_like(data)) for part, data in zip(parts, y)]
        state = {"est": (self.start[None, None], None)}
        for k in range(500):
            settings = {"stepsize": 1 / (1 + decay * k), "lambda": _WEIGHT, "g_param": None}
            step = solver.fixed_point.iterator
            state = step(state, solver.data_fidelity[0], solver.prior[0], settings, y, physics, sensitivities)
            yield state["est"][0]


def _row(race: _Race, name: str, runs: dict[str, Callable[[], Iterable[Tensor]]]) -> Row:
    """The best of the settings, timed again."""
    setting = min(runs, key=lambda key: race.run(runs[key]())[:2])
    error, spent, count = sorted(race.run(runs[setting]()) for _ in range(3))[1]
    result = duration(spent) if error <= _TOLERANCE else f"still {error:.1%} off after {duration(spent)}"
    return Row(f"{name}, {setting}", result, f"{count} iterations")


def convergence() -> Iterator[Row]:
    race, most = _Race(), 500
    both = {f"{m} subsets, decay {decay:g}": (m, decay) for m, decay in itertools.product(_SUBSETS, _DECAYS)}
    for kind in (dr.SVRG, dr.BSREM):
        solvers = {key: kind(race.prior, most, m, decay=decay) for key, (m, decay) in both.items()}
        yield _row(race, kind.__name__, {key: partial(race.ours, solver) for key, solver in solvers.items()})
    for kind in (dr.MAPEM, dr.MAPOSL):
        solvers = {f"{m} subset{'s' * (m > 1)}": kind(race.prior, 4 * most // m, subsets=m) for m in (1, *_SUBSETS)}
        yield _row(race, kind.__name__, {key: partial(race.ours, solver) for key, solver in solvers.items()})
    yield _row(race, "deepinv's BSREM", {key: partial(race.deepinv, *setting) for key, setting in both.items()})


BENCHMARKS = [convergence]
