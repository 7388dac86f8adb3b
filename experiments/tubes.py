"""Tubular objects from six noisy views, and where their estimation breaks down."""

import numpy as np
import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from diffrecon.plot._tubes import draw_tubes
from experiments.runner import Result, main

GRID, BEAM = dr.Grid((60, 64, 64)), dr.ParallelBeam(6, 64)


def scene(seed: int, sigma: float) -> tuple[list[dr.objects.Tube], torch.Tensor]:
    tubes = dr.objects.simulate(GRID, 3 + seed % 3, seed=seed)
    return tubes, dr.simulation.gaussian_noise(dr.objects.project(tubes, BEAM, GRID), sigma, seed)


def misses(found: dr.objects.Tube, truth: dr.objects.Tube) -> tuple[torch.Tensor, torch.Tensor]:
    """The centre's errors where both tubes are, and their stated standard deviations."""
    ours, theirs = (found.center[:, None, 2] == truth.center[:, 2]).nonzero().T
    return found.center[ours, :2] - truth.center[theirs, :2], found.center_sigma[ours]


def judge(sigma: float, scenes: int) -> dict[str, float]:
    """An object is found if one estimate covers most of it, with centres within a voxel in the root mean square."""
    objects = reported = 0
    errors, scaled = [], []
    for seed in range(scenes):
        truths, y = scene(seed, sigma)
        estimates = dr.objects.estimate(y, BEAM, GRID)
        objects, reported = objects + len(truths), reported + len(estimates)
        for truth in truths:
            for miss, stated in (misses(found, truth) for found in estimates):
                if len(miss) > 0.7 * len(truth.center) and (error := miss.square().sum(1).mean().sqrt()) <= 1:
                    errors.append(float(error))
                    scaled.append(float((miss / stated).square().mean()))
                    break
    precision = {"error": float(np.mean(errors)), "ratio": float(np.mean(scaled)) ** 0.5} if errors else {}
    return {"found": len(errors) / objects, "false": 1 - len(errors) / reported if reported else 0.0, **precision}


def run(small: bool) -> Result:
    numbers = {sigma: judge(sigma, 3 if small else 20) for sigma in ((10,) if small else (5, 10, 12.5, 15, 20, 25, 30))}
    rows = [
        [s, f"{n['found']:.0%}", f"{n['false']:.0%}", n.get("error", ""), n.get("ratio", "")]
        for s, n in numbers.items()
    ]
    truth, y = scene(1, 10)
    found, figure = dr.objects.estimate(y, BEAM, GRID), blank(14, 3.2)
    fbp = dr.FBP("hann")(y[30], dr.projector(BEAM, dr.Grid(GRID.shape[1:])))
    pictures = {
        "one view": y[:, 0].flip(0),
        "true slice": dr.objects.rasterize(truth, GRID)[30],
        "FBP": fbp,
        "estimate": dr.objects.rasterize(found, GRID)[30],
    }
    for k, (title, picture) in enumerate(pictures.items(), 1):
        figure.add_subplot(1, 5, k, title=title, xticks=[], yticks=[]).imshow(picture.numpy(), cmap="gray")
    draw_tubes(figure.add_subplot(1, 5, 5, projection="3d"), found, GRID, truth)
    return Result(
        ["Noise", "Found", "False", "Centre error in voxels", "Error over its stated size"], rows, figure, numbers
    )


if __name__ == "__main__":
    main(run)
