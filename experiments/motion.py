"""Gated PET of a breathing phantom. The counts come from exact integrals of the moved shapes."""

import math

import torch
from torch.nn.functional import interpolate

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Phantom
from experiments.runner import Result, main

STRETCHES = (1.0, 1.04, 1.08, 1.12)  # of the body from its back, in each gate; the lesion moves by 18 mm
BACK, LESION, RADIUS = -90.0, (40.0, 60.0), 8.0
COUNTS = 4e6


def breathing(stretch: float, lesion: float = 3.0, tissue: float = 1.0) -> Phantom:
    parts = [((0, 0), (130, 90), tissue), ((-55, 20), (35, 40), -0.6 * tissue), (LESION, (RADIUS, RADIUS), lesion)]
    moved = [((x, BACK + stretch * (y - BACK)), (a, stretch * b), value) for (x, y), (a, b), value in parts]
    return Phantom([Ellipse(centre, size, density=value) for centre, size, value in moved], unit=1.0)


def gate(bare: dr.LinearOperator, mu: torch.Tensor, displacement: torch.Tensor) -> dr.LinearOperator:
    warp = dr.Warp(bare.grid, displacement)
    return bare.replace(attenuation=warp(mu)) @ warp


def estimated(y: torch.Tensor, bare: dr.LinearOperator, mu: torch.Tensor, steps: int) -> torch.Tensor:
    """Each later gate's field on 3 × 3 points, fitted to its counts with the first gate's image."""
    first = dr.GaussianBlur(bare.grid, 6.0)(dr.OSEM(3, 8)(y[:, 0], bare.replace(attenuation=mu)))
    points = torch.zeros(len(STRETCHES) - 1, 2, 3, 3, requires_grad=True)
    optimizer = torch.optim.Adam([points], 1.0)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 1 + math.cos(math.pi * step / steps)
        fields = interpolate(points, bare.grid.shape, mode="bilinear", align_corners=True)
        expected = gate(bare, mu, fields)(first)
        loss = ((expected + 1).sqrt() - (y.movedim(1, 0)[1:] + 1).sqrt()).square().sum()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return torch.cat([torch.zeros_like(fields[:1]), fields.detach()])


def run(small: bool) -> Result:
    grid, scanner = (
        (dr.Grid((72, 72), 4.0), dr.PETScanner(320, 300.0, bins=115))
        if small
        else (dr.Grid((144, 144), 2.0), dr.PETScanner(640, 300.0, bins=231))
    )
    bare, mu = dr.projector(scanner, grid), breathing(1, 0, 0.0096).rasterize(grid)
    clean = torch.stack(
        [breathing(s).project(scanner) * (-breathing(s, 0, 0.0096).project(scanner)).exp() for s in STRETCHES], 1
    )
    scale = COUNTS / clean.sum()
    y, still = (
        dr.simulation.poisson_noise(scale * c, seed=k) for k, c in enumerate((clean, clean[:, 0] * len(STRETCHES)))
    )

    heights, across = torch.meshgrid(*grid.coordinates(), indexing="ij")
    known = torch.stack([torch.stack([0 * heights, (heights - BACK) * (1 / s - 1)]) for s in STRETCHES]).float()
    found = estimated(y, bare, mu, 40 if small else 150)
    solver, whole = dr.OSEM(6, 8), len(STRETCHES) * bare.replace(attenuation=mu)
    images = {"still": solver(still, whole), "moving": solver(y.sum(1), whole)}
    for name, fields in (("known motion", known), ("estimated motion", found)):
        images[name] = solver(y, dr.stack([gate(bare, mu, field) for field in fields]))

    distance = torch.hypot(across - LESION[0], heights - LESION[1])
    lesion, around = distance < RADIUS, torch.hypot(across - 50, heights + 20) < 30
    numbers = {name: float(x[lesion].mean() / x[around].mean() - 1) / 3 for name, x in images.items()}
    rows = [[name.capitalize(), f"{kept:.0%}", f"{kept / numbers['still']:.2f}"] for name, kept in numbers.items()]
    numbers["miss"] = float((found - known).norm(dim=1)[1:, lesion].mean())
    rows[-1][0] += f", {numbers['miss']:.1f} mm off at the lesion"
    shown = {name: dr.GaussianBlur(grid, 5.0)(x / scale) for name, x in images.items()}
    return Result(["Scan", "The lesion's contrast", "Over the still scan's"], rows, dr.plot.images(shown), numbers)


if __name__ == "__main__":
    main(run)
