"""Training steps."""

from collections.abc import Iterator
from typing import Any

import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, Row, duration, in_turns


def _step(module: dr.learning.TrainingModule, batch: dict[str, Any]) -> Any:
    optimizer = torch.optim.Adam(module.parameters(), 1e-5)

    def work() -> None:
        optimizer.zero_grad()
        (module(batch) - batch["x"]).square().mean().backward()
        optimizer.step()

    return work


def own_maps() -> Iterator[Row]:
    ring = dr.projector(dr.PETScanner(320, 200.0), dr.Grid((128, 128), 2.0), resolution=4.5)
    camera = dr.SPECTCamera(64, 64, 6.6, 250, dr.Collimator(0.0163, 1.466))
    spect = dr.projector(camera, dr.Grid((64, 64, 64), 6.6))

    def fbsem(ndim: int) -> dr.Solver:
        return dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(24 if ndim == 2 else 8, 3, ndim)), 3, subsets=4)

    def osem() -> dr.Solver:
        return dr.OSEM(3, 4, exponent=dr.Learned(1.1))

    cases = {
        "PET at 128², batch 8, FBSEM": (ring, 8, fbsem(2)),
        "The same with OSEM and no network": (ring, 8, osem()),
        "SPECT at 64³, batch 2, FBSEM": (spect, 2, fbsem(3)),
        "The same with OSEM": (spect, 2, osem()),
    }
    for case, (A, count, solver) in cases.items():
        x = torch.rand(count, *A.domain_shape, device=DEVICE)
        maps = 0.01 * torch.rand_like(x)
        fixed = A.to(DEVICE).replace(attenuation=maps[0])
        batch = {"y": torch.poisson(fixed(x)), "x": x}
        module = dr.learning.TrainingModule(solver, fixed).to(DEVICE)
        own, shared = in_turns(_step(module, batch | {"attenuation": maps}), _step(module, batch))
        yield Row(case, duration(own), f"one fixed map: {duration(shared)}", f"costs {own / shared:.2f}")


BENCHMARKS = [own_maps]
