"""Learned solvers against total variation, at 30 views with 5% noise. With --write it also makes the model ct-small."""

import sys

import torch

import diffrecon as dr
from experiments.learning import MODELS, climb, fit, psnr, scores, whole
from experiments.runner import Result, main

LIMITS = (
    "Trained on random ellipses at 128², 30 parallel views, with Gaussian noise of 5% of the mean datum. It favours "
    "flat "
    "regions with smooth edges, and erases texture and faint detail. It has seen no real scan. For research only."
)


def run(small: bool) -> Result:
    torch.manual_seed(0)
    size, count, epochs = (32, 40, 2) if small else (128, 400, 8)
    grid = dr.Grid((size, size))
    A = dr.projector(dr.ParallelBeam(30, round(size * 1.43)), grid)
    data = dr.learning.DataModule(
        dr.learning.RandomPhantoms(grid, count), A, noise=0.05, batch_size=2, validation=0.04, test=0.1
    )
    (tuning, tuning_truth), (y, truth) = whole(data.val_dataloader()), whole(data.test_dataloader())
    head = dr.phantoms.shepp_logan().rasterize(grid)
    y_head = dr.simulation.gaussian_noise(A(head), 0.05 * A(head).mean(), seed=0)

    def variation(weight: float, y: torch.Tensor) -> torch.Tensor:
        """With the weight in proportion to each scan's noise."""
        level = y.mean((-1, -2), keepdim=True)
        return level * dr.LeastSquaresTV(weight, 60 if small else 300, nonnegative=True)(y / level, A)

    (cutoff,) = climb(lambda c: psnr(dr.FBP("hann", c)(tuning, A), tuning_truth), [0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7])
    (weight,) = climb(lambda w: psnr(variation(w, tuning), tuning_truth), [0.05 * 1.4**k for k in range(13)])
    methods = {
        "FBP": (f"Hann, cutoff {cutoff}", lambda y: dr.FBP("hann", cutoff)(y, A)),
        "Total variation": (f"weight {weight:.2g} of the mean datum", lambda y: variation(weight, y)),
    }
    learned = {
        "FBP and U-Net": dr.learning.FBPUNet(dr.learning.UNet(12, 4), cutoff=0.6),
        "Plug-and-play": dr.PlugAndPlay(
            dr.SIRT(6, dr.Learned(1.5), nonnegative=True), [dr.learning.UNet(8, 3) for _ in range(4)], 4
        ),
    }
    for name, solver in learned.items():
        methods[name] = fit(solver, data, epochs), lambda y, solver=solver: solver(y, A).detach()
    if "--write" in sys.argv:
        dr.save_model(MODELS / "ct-small.safetensors", learned["Plug-and-play"], LIMITS)
    results = {name: method(torch.cat([y, y_head[None]])) for name, (_, method) in methods.items()}
    rows = [[name, methods[name][0], *scores(x[:-1], truth), *scores(x[-1], head)] for name, x in results.items()]
    images = {"truth": truth[0], **{name: x[0] for name, x in results.items()}}
    images |= {"Shepp-Logan": head, **{f"{name} ": x[-1] for name, x in results.items()}}
    header = ["Method", "Settings", "PSNR", "SSIM", "Shepp-Logan PSNR", "Shepp-Logan SSIM"]
    return Result(
        header,
        rows,
        dr.plot.images(images, columns=5, window=(0, 1)),
        {name: psnr(x[:-1], truth) for name, x in results.items()},
    )


if __name__ == "__main__":
    main(run, "learning.md")
