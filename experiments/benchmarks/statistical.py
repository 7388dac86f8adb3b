"""Time to a good CT image from counts, beside svmbir. Its first run takes minutes to build its matrices."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

import diffrecon as dr
from experiments.benchmarks.harness import Row, in_turns, versus
from experiments.low_dose import WATER, attenuation, liver

_SIZE, _VIEWS, _PHOTONS, _FIELD = 512, 360, 2e4, 400.0
_PIXEL = _FIELD / _SIZE
_MOST_ITERATIONS = 20  # of svmbir from FBP


class _Race:
    """Four slices. The data come from rays and pixels of half the size, so they suit neither side's model."""

    def __init__(self) -> None:
        grid, beam = dr.Grid((_SIZE, _SIZE), _PIXEL), dr.ParallelBeam(_VIEWS, _SIZE, _PIXEL)
        self.scanned = torch.hypot(*torch.meshgrid(*grid.coordinates(), indexing="ij")) < _FIELD / 2 - 2 * _PIXEL
        self.truth = attenuation(liver()[1:5]) * self.scanned
        finer = dr.projector(dr.ParallelBeam(_VIEWS, 2 * _SIZE, _PIXEL / 2), dr.Grid((2 * _SIZE,) * 2, _PIXEL / 2))
        lines = functional.avg_pool1d(finer(self.truth.repeat_interleave(2, 1).repeat_interleave(2, 2)), 2)
        counts = dr.simulation.poisson_noise(_PHOTONS * torch.exp(-lines), seed=0)
        self.scan = dr.Scan(counts, beam, grid, blank=torch.tensor(_PHOTONS))
        self.lines = (_PHOTONS / counts.clamp_min(1)).log()
        self.start = dr.FBP("hann", 0.7)(self.lines, self.scan.projector()).clamp_min(0)

    def error(self, x: Tensor) -> float:
        return 1000 / WATER * float((x - self.truth)[:, self.scanned].square().mean().sqrt())

    def ours(self) -> Tensor:
        return dr.reconstruct(self.scan).data

    def svmbir(self, **options: Any) -> Tensor:
        """It counts lengths in pixels and turns the other way. The slices lie too far apart to be coupled."""
        import svmbir

        views, angles = self.lines.transpose(0, 1).numpy(), -math.pi / 2 - self.scan.geometry.angles.numpy()
        usual = {"weight_type": "transmission", "b_interslice": 0.0, "num_threads": torch.get_num_threads()}
        return torch.from_numpy(svmbir.recon(views, angles, verbose=0, **usual, **options)) / _PIXEL

    def svmbir_from_fbp(self, iterations: int) -> Tensor:
        return self.svmbir(init_image=(_PIXEL * self.start).numpy(), max_iterations=iterations)


@torch.no_grad()
def mbir() -> Iterator[Row]:
    race = _Race()
    own, mark = race.error(race.ours()), race.error(race.svmbir(max_resolutions=2))
    counts = range(1, _MOST_ITERATIONS + 1)
    fewest = next((k for k in counts if race.error(race.svmbir_from_fbp(k)) <= 1.01 * mark), _MOST_ITERATIONS)
    ours, theirs = in_turns(race.ours, lambda: race.svmbir_from_fbp(fewest), rounds=3)
    peer = f"svmbir, {fewest} iterations from a given FBP to {mark:.1f} HU"
    yield versus(f"`dr.reconstruct` with no options, to {own:.1f} HU", ours, peer, theirs)


BENCHMARKS = [mbir]
