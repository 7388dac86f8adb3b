"""Parallel and fan beams against ASTRA's CPU projectors and deepinv."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, HELD, Row, duration, fresh_process, pair, seconds, versus


def _astra(kind: str, size: int, views: int, bins: int) -> tuple[int, int, int]:
    """ASTRA's projector, image and sinogram."""
    import astra

    volume, angles = astra.create_vol_geom(size, size), np.arange(views) * math.pi / views
    if kind == "linear":
        geometry = astra.create_proj_geom("parallel", 1.0, bins, angles)
    else:
        geometry = astra.create_proj_geom("fanflat", 2.0, bins, 2 * angles, 1000, 1000)
    image = astra.data2d.create("-vol", volume, np.random.default_rng(0).random((size, size)))
    return astra.create_projector(kind, geometry, volume), image, astra.data2d.create("-sino", geometry, 1.0)


def _algorithm(name: str, projector: int, image: int, sinogram: int) -> Any:
    import astra

    role = "VolumeDataId" if name == "FP" else "ReconstructionDataId"
    handle = astra.algorithm.create({"type": name, "ProjectorId": projector, "ProjectionDataId": sinogram, role: image})
    return functools.partial(astra.algorithm.run, handle)


@functools.cache
def astra_pair(kind: str, size: int = 512, views: int = 720, bins: int = 725) -> float:
    handles = _astra(kind, size, views, bins)
    forward, back = _algorithm("FP", *handles), _algorithm("BP", *handles)
    return seconds(lambda: (forward(), back()))


def projectors() -> Iterator[Row]:
    beams = {"linear": dr.ParallelBeam(720, 725), "line_fanflat": dr.FanBeam(720, 725, 2.0, 1000, 2000)}
    for kind, geometry in beams.items():
        A = dr.projector(geometry, dr.Grid((512, 512)))
        for batch in (1, 2, 16):
            case = f"{type(geometry).__name__}, 512², 720 × 725, batch {batch}, per image"
            yield versus(case, pair(A, batch), f"ASTRA `{kind}`", astra_pair(kind))


def everyday() -> Iterator[Row]:
    small = dr.projector(dr.ParallelBeam(90, 91), dr.Grid((64, 64))).to(DEVICE)
    for batch in (1, 8):
        case = f"Pair at 64², 90 views, batch {batch}, per image"
        yield versus(case, pair(small, batch), "ASTRA `linear`", astra_pair("linear", 64, 90, 91))
    A = dr.projector(dr.ParallelBeam(720, 725), dr.Grid((512, 512))).to(DEVICE)
    y = A(torch.rand(512, 512, device=DEVICE))
    ordered, plain = (seconds(functools.partial(solver, y, A)) / 5 for solver in (dr.OSEM(5, 12), dr.MLEM(5)))
    yield Row(
        "OSEM iteration, 12 subsets, 512²",
        duration(ordered),
        f"MLEM: {duration(plain)}",
        f"costs {ordered / plain:.2f}",
    )
    theirs = _algorithm("FBP", *_astra("linear", 512, 720, 725))
    yield versus("FBP, 512², 720 views", seconds(lambda: dr.FBP()(y, A)), "ASTRA", seconds(theirs))
    for prior in (dr.priors.Gibbs("log-cosh", 1.0), dr.priors.RelativeDifference(1.0), dr.priors.TotalVariation(1.0)):
        time = seconds(functools.partial(prior.gradient, torch.rand(128, 128, 128, device=DEVICE), ndim=3))
        yield Row(f"Gradient of {type(prior).__name__}, 128³", duration(time))


def geometry() -> Iterator[Row]:
    angles = torch.nn.Parameter(dr.ParallelBeam(360, 363).angles.clone())
    A, x = dr.projector(dr.ParallelBeam(angles, 363), dr.Grid((256, 256))).to(DEVICE), torch.rand(256, 256).to(DEVICE)
    time, alone = seconds(lambda: A(x).square().sum().backward()), pair(A)
    case = "Projection and its gradient in all angles, 256², 360 views"
    yield Row(case, duration(time), f"a projector pair: {duration(alone)}", f"costs {time / alone:.1f}")


def training() -> Iterator[Row]:
    import deepinv

    def step(forward: Any, transpose: Any) -> float:
        truth = torch.rand(8, 1, 128, 128, device=DEVICE)
        y, sensitivity = forward(truth), transpose(torch.ones_like(forward(truth)))
        power = torch.ones(10, device=DEVICE, requires_grad=True)
        optimizer = torch.optim.SGD([power], lr=1e-3)

        def work() -> None:
            x = torch.ones_like(truth)
            for exponent in power:
                x = x * (transpose(y / (forward(x) + 1e-6)) / sensitivity) ** exponent
            optimizer.zero_grad()
            (x - truth).square().mean().backward()
            optimizer.step()

        return seconds(work)

    theirs = deepinv.physics.Tomography(angles=180, img_width=128, normalize=False, device=DEVICE)
    A = dr.projector(dr.ParallelBeam(180, 182), dr.Grid((128, 128))).to(DEVICE)
    case = "Training step, 10 MLEM iterations, 128², 180 views, batch 8"
    yield versus(case, step(A, A.H), "deepinv", step(theirs.A, theirs.A_adjoint))


def art() -> Iterator[Row]:
    A = dr.projector(dr.ParallelBeam(360, 363), dr.Grid((256, 256))).to(DEVICE)
    y, theirs = A(torch.rand(256, 256, device=DEVICE)), _algorithm("ART", *_astra("linear", 256, 360, 363))
    yield versus(
        "ART sweep, 256², 360 views", seconds(lambda: dr.ART(1)(y, A)), "ASTRA", seconds(lambda: theirs(360 * 363))
    )


def iterations() -> Iterator[Row]:
    A = dr.projector(dr.ParallelBeam(360, 363), dr.Grid((256, 256))).to(DEVICE)
    y = torch.poisson(A(dr.phantoms.dutta_2().rasterize(A.grid).to(DEVICE)))
    for solver in (dr.MLEM(30), dr.EMS(30), dr.SIRT(30), dr.MAPOSL(dr.priors.Gibbs("log-cosh", 0.05, 0.2), 30)):
        each, alone = seconds(functools.partial(solver, y, A)) / 30, pair(A)
        case = f"One {type(solver).__name__} iteration, 256², 360 views"
        yield Row(case, duration(each), f"a projector pair: {duration(alone)}", f"costs {each / alone:.2f}")


def start_up() -> Iterator[Row]:
    project = "A = dr.projector(dr.ParallelBeam({1}, {2}), dr.Grid(({0}, {0}))); y = A(torch.ones({0}, {0}))"
    large, small = project.format(512, 720, 725), project.format(16, 8, 23)
    fresh_process("", large)
    yield Row("First projection of a process, after importing torch", duration(fresh_process("", large)[0]))
    _, added, _ = fresh_process(f"{small}; A.H(y)", f"{large}; A.H(y)", **HELD)
    yield Row("Peak memory of building and applying the 512² pair", f"{added:.0f} MB", "image and sinogram: 3.1 MB")


BENCHMARKS = [projectors, everyday, geometry, training, art, iterations, start_up]
