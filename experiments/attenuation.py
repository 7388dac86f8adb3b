"""Attenuation from time-of-flight emission data alone. The counts come from the Monte Carlo simulator."""

import torch
from torch.nn.functional import max_pool2d

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Phantom
from experiments.runner import Result, main

TISSUES = {"water": 0.0096, "lung": 0.003, "bone": 0.0145}  # per mm
BODY, LUNGS = ((0, 0), (157, 113)), [((-72, 12), (40, 55)), ((72, 12), (40, 55))]
ACTIVITY = Phantom(
    [Ellipse(*BODY), *(Ellipse(*lung, density=-0.7) for lung in LUNGS), Ellipse((0, 30), 25.0, density=3)], 1.0
)
MATTER = Phantom(
    [
        Ellipse(*BODY, density=0.0096),
        *(Ellipse(*lung, density=-0.0066) for lung in LUNGS),
        Ellipse((0, -75), 20.0, density=0.0049),
    ],
    1.0,
)


def inside(mask: torch.Tensor) -> torch.Tensor:
    """Without its outermost pixels."""
    return max_pool2d((~mask).float()[None], 3, 1, 1)[0] == 0


@torch.no_grad()
def run(small: bool) -> Result:
    grid, detectors, emissions = (
        (dr.Grid((36, 48), 7.5), 256, 600_000) if small else (dr.Grid((72, 96), 3.75), 512, 10**7)
    )
    scanner, fine = (
        dr.PETScanner(detectors, 400.0, tof=dr.TOF(13, 30.0, 60.0), bins=detectors // 3),
        dr.Grid((270, 360)),
    )
    y = dr.simulation.monte_carlo(ACTIVITY, scanner, emissions, fine, MATTER.rasterize(fine), seed=0).histogram()
    A, truth = dr.projector(scanner, grid, normalization=scanner.efficiency()), MATTER.rasterize(grid)
    regions = {name: inside((truth - value).abs() < 1e-5) for name, value in TISSUES.items()}
    heights, across = torch.meshgrid(*grid.coordinates(), indexing="ij")
    known = regions["water"] & (heights < -50) & (across > 30)
    regions["water"] &= ~known

    total = emissions / (grid.spacing[0] * grid.spacing[1])
    scales = {"total": {"total": total}, "region": {"region": known}}
    prior, pictures, numbers = dr.priors.Gibbs("huber", 0.1, 0.001), {"truth": truth}, {}
    for name, scale in scales.items():
        x, mu = dr.MLAA(20, 4, attenuation_prior=prior, **scale).joint(y, A.replace(attenuation=0.005))
        pictures[f"known {name}"] = mu
        numbers[name] = [
            *(float(mu[regions[t]].mean()) / value for t, value in TISSUES.items()),
            float(x.sum()) / total,
        ]
    rows = [[f"The {name}", *(f"{ratio - 1:+.1%}" for ratio in ratios)] for name, ratios in numbers.items()]
    return Result(
        ["Known", "Error in water", "Lung", "Bone", "Total activity"], rows, dr.plot.images(pictures), numbers
    )


if __name__ == "__main__":
    main(run)
