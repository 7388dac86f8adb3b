"""PET and SPECT."""

import time
from collections.abc import Iterator

import torch

import diffrecon as dr
from experiments.benchmarks.ct import astra_pair
from experiments.benchmarks.harness import Row, duration, in_turns, pair, seconds, versus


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
    spent, astra = pair(dr.projector(mmr, grid)), astra_pair("linear")
    case = "The whole sinogram of an mMR, 252 × 837 × 344, the same grid"
    yield Row(case, duration(spent), f"ASTRA's 512² pair: {duration(astra)}", f"costs {spent / astra:.2f}")
    ring, phantom = dr.PETScanner(128, 100.0), dr.phantoms.dutta_2()
    spent = seconds(lambda: dr.simulation.monte_carlo(phantom, ring, 10_000_000, dr.Grid((128, 128))))
    yield Row("Ten million Monte Carlo events on one ring", duration(spent))


def _body(grid: dr.Grid) -> tuple[torch.Tensor, torch.Tensor]:
    """The NEMA phantom's middle slice, all along the grid: its activity and its map."""
    plane = dr.Grid((1, *grid.shape[1:]), grid.spacing)
    return tuple(
        gain * dr.phantoms.nema(contrast).rasterize(plane, 1).expand(grid.shape)
        for gain, contrast in ((1, 4), (0.0096, 1))
    )


@torch.no_grad()
def scatter() -> Iterator[Row]:
    mmr = dr.PETScanner(504, 335.0, 64, 4.0625, span=11, max_ring_difference=60, bins=344)
    activity, mu = _body(grid := mmr.default_grid())
    mean = dr.projector(mmr, grid, attenuation=mu)(activity) + dr.emission.single_scatter(activity, mu, mmr, grid)
    scan = dr.Scan(dr.simulation.poisson_noise(mean * (1e8 / mean.sum()), seed=0), mmr, grid, attenuation=mu)
    A, background = scan.projector(), dr.emission.estimate_scatter(scan)
    works = lambda: dr.emission.estimate_scatter(scan), lambda: dr.OSEM(2, 12)(scan.data, A, background=background)
    estimate, passes = in_turns(*works, rounds=2)
    case = f"`estimate_scatter` for an mMR, {' × '.join(map(str, mmr.shape))}, on {' × '.join(map(str, grid.shape))}"
    yield Row(case, duration(estimate), f"two passes of OSEM: {duration(passes)}", f"costs {estimate / passes:.2f}")


@torch.no_grad()
def total_body() -> Iterator[Row]:
    scanner, grid = dr.PETScanner(840, 393.0, 672, 2.85, bins=479), dr.Grid((672, 192, 192), (2.85, 3.125, 3.125))
    A = dr.projector(dr.ListMode(scanner, [[0, 0, 0, 420]]), grid, attenuation=_body(grid)[1])
    started = time.perf_counter()
    A.sensitivity()
    yield Row("The sensitivity with a map: 672 rings of 840, on 672 × 192²", duration(time.perf_counter() - started))


@torch.no_grad()
def slices() -> Iterator[Row]:
    scanner = dr.PETScanner(384, 330.0, 24, 4.0625, bins=192)
    grids = [dr.Grid((round(95.5 / step), 128, 128), (step, 3.125, 3.125)) for step in (4.0625 / 2, 2.0, 1.5, 2.2)]
    jobs = [(dr.projector(scanner, grid), torch.rand(grid.shape)) for grid in grids]
    times = in_turns(*(lambda A=A, x=x: A.H(A(x)) for A, x in jobs), rounds=5)
    for grid, spent in zip(grids, times):
        cost = spent / grid.shape[0] / (times[0] / grids[0].shape[0])
        yield Row(
            f"24 rings 4.06 mm apart, {grid.shape[0]} slices of {grid.spacing[0]:.3g} mm",
            duration(spent),
            "",
            f"costs {cost:.2f} for each voxel",
        )


BENCHMARKS = [spect, pet, slices, scatter, total_body]
