"""Simulated scans of patients whom the model ``general`` has not seen. A small run takes validation patients."""

from typing import NamedTuple

import torch
from torch.nn import functional

import diffrecon as dr
from diffrecon.learning.data.collection import chest_slices

GRID = dr.Grid((128, 128), 3.0)
SCANNERS = {
    "48 fan views, 0.5%": (dr.FanBeam(48, 200, 5.0, 600, 1000), 0.005),
    "180 parallel views, 4%": (dr.ParallelBeam(180, 183, 3.0), 0.04),
}


class Case(NamedTuple):
    truth: torch.Tensor
    y: torch.Tensor
    A: dr.LinearOperator
    background: torch.Tensor | None = None
    counts: bool = False


def ct_images(small: bool) -> dict[str, torch.Tensor]:
    chests = functional.avg_pool2d(torch.stack(chest_slices(1 if small else 2)), 2)
    if small:
        return {"Chest CT": chests[:1]}
    liver = dr.learning.ImageFolder(dr.datasets.fetch("image-ct-liver"), GRID)
    return {"Liver CT": torch.stack(liver.images), "Chest CT": chests}


def ct_cases(small: bool) -> dict[str, Case]:
    cases = {}
    for patients, truth in ct_images(small).items():
        for name, (geometry, share) in SCANNERS.items():
            A = dr.projector(geometry, GRID)
            clean = A(truth)
            noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
            cases[f"{patients}, {name}"] = Case(truth, clean + share * clean.mean((1, 2), keepdim=True) * noise, A)
    return cases


def pet_cases(small: bool) -> dict[str, Case]:
    """The scans of the benchmark ``brain``, without their guides; and the same heads in a plainer scanner."""
    data = dr.learning.benchmark("brain")
    batch = next(data._batches("validation", 1) if small else data._batches("test", 16))
    A = data.A.replace(attenuation=batch["attenuation"])
    cases = {"Brain PET, the benchmark's 500,000 counts": Case(batch["x"], batch["y"], A, batch["background"], True)}
    sharp = dr.projector(A.geometry, A.grid)
    for counts in () if small else (3e5, 3e6):
        truth = batch["x"] * counts / sharp(batch["x"]).sum((1, 2), keepdim=True)
        y = dr.simulation.poisson_noise(sharp(truth), seed=0)
        cases[f"Brain PET, no blur or randoms, {counts:,.0f} counts"] = Case(truth, y, sharp, None, True)
    return cases
