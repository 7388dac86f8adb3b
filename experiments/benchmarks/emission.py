"""PET and SPECT."""

from collections.abc import Iterator

import torch

import diffrecon as dr
from experiments.benchmarks.ct import astra_pair
from experiments.benchmarks.harness import Row, duration, pair, seconds, versus


def _pytomography(mu: torch.Tensor, views: int, pixel: float) -> float:
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta, SPECTPSFMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix
    from pytomography.transforms.SPECT import SPECTAttenuationTransform, SPECTPSFTransform

    size, cm = len(mu), pixel / 10
    volume = SPECTObjectMeta([cm] * 3, mu.shape)
    views_meta = SPECTProjMeta((size, size), [cm] * 2, [360 * k / views for k in range(views)], [25.0] * views)
    physics = [SPECTAttenuationTransform(10 * mu.permute(2, 1, 0)), SPECTPSFTransform(SPECTPSFMeta((0.0163, 0.1466)))]
    system, x = SPECTSystemMatrix(physics, [], volume, views_meta), torch.rand(mu.shape)
    return seconds(lambda: system.backward(system.forward(x)))


def spect() -> Iterator[Row]:
    for size, views in ((128, 120), (64, 64)):
        grid = dr.Grid((size,) * 3, pixel := 425 / size)
        mu = 0.015 * dr.phantoms.nema(1).rasterize(grid, 1)
        camera = dr.SPECTCamera(views, size, pixel, 250, dr.Collimator(0.0163, 1.466))
        ours = pair(dr.projector(camera, grid, attenuation=mu))
        yield versus(
            f"SPECT, attenuation and blur, {size}³, {views} views",
            ours,
            "PyTomography",
            _pytomography(mu, views, pixel),
        )


def pet() -> Iterator[Row]:
    grid, count = dr.Grid((127, 172, 172), (2.03125, 3.4, 3.4)), 1_000_000
    for tof in (None, dr.TOF(27, 25.0, 60.0)):
        scanner, random = dr.PETScanner(504, 335.0, 64, 4.0625, tof=tof), torch.Generator().manual_seed(0)
        columns = [torch.randint(n, (count,), generator=random) for n in (64, 504, 64, 301, 27)]
        columns[3] = (columns[1] + 102 + columns[3]) % 504  # lines that cross the grid
        A = dr.projector(dr.ListMode(scanner, torch.stack(columns[: 5 if tof else 4], 1)), grid)
        case = f"A million random lines{' with time of flight' * bool(tof)}, 127 × 172 × 172"
        yield versus(case, pair(A), "ASTRA's 512² pair", astra_pair("linear"))
    mmr = dr.PETScanner(504, 335.0, 64, 4.0625, span=11, max_ring_difference=60, bins=344)
    time, astra = pair(dr.projector(mmr, grid)), astra_pair("linear")
    case = "The whole sinogram of an mMR, 252 × 837 × 344, the same grid"
    yield Row(case, duration(time), f"ASTRA's 512² pair: {duration(astra)}", f"costs {time / astra:.2f}")
    ring, phantom = dr.PETScanner(128, 100.0), dr.phantoms.dutta_2()
    time = seconds(lambda: dr.simulation.monte_carlo(phantom, ring, 10_000_000, dr.Grid((128, 128))))
    yield Row("Ten million Monte Carlo events on one ring", duration(time))


BENCHMARKS = [spect, pet]
