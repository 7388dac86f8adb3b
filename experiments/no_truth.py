"""Training from noisy scans alone: how much of the gain from true images each loss reaches."""

import tempfile
from collections.abc import Callable

import torch
from torch.nn import functional
from torch.utils.data import DataLoader

import diffrecon as dr
from diffrecon.learning.benchmarks.compare import beside_the_truth
from diffrecon.learning.data.collection import chest_slices
from experiments.learning import psnr
from experiments.runner import Result, main


def network() -> dr.Solver:
    return dr.learning.FBPUNet(dr.learning.UNet(16, 4), filter="ramp")


def cascade() -> dr.Solver:
    step = dr.Landweber(1, relaxation=dr.Learned(1.5), filter="hamming")
    return dr.learning.Cascade(step, 5, widths=[32, 32], first=dr.FBP("hann"))


SCANS = {  # views, photons, the solver, its epochs and the losses
    "180 views": (180, 1e4, network, 15, ("noise2inverse", "recorrupted", "sure", "held-out")),
    "30 views": (30, 1e6, cascade, 45, ("equivariant", "held-out")),
}
TRAINING = {"optimizer": "muon", "learning_rate": 4e-3, "precision": "auto", "check_val_every_n_epoch": 5}


def scanned(A: dr.LinearOperator, photons: float, role: int) -> list[dict[str, torch.Tensor]]:
    """One scan of each slice. Its weights are the counts, as a scanner gives them."""
    truths = functional.adaptive_avg_pool2d(torch.stack(chest_slices(role)), A.domain_shape)
    scans = dr.simulation.lambert_beer_noise(A(truths), photons, seed=role)
    return [{"y": y, "x": x, "weights": photons * torch.exp(-y)} for y, x in zip(scans, truths)]


def trained(
    build: Callable[[], dr.Solver], loss: str, splits: list[list[dict]], A: dr.LinearOperator, epochs: int
) -> dr.Solver:
    """A loss without truths never sees one, not even to choose its epoch."""
    torch.manual_seed(0)
    solver, hidden = build(), ["weights"] if loss == "mse" else ["x"]
    loaders = DataLoader(splits[0], 4, shuffle=True), DataLoader(splits[1], 16)
    with tempfile.TemporaryDirectory() as folder:
        options = TRAINING | {"accelerator": "cpu", "progress": False, "logger": False}
        dr.learning.train(solver, loaders, folder, epochs, A=A, loss=loss, ignore=hidden, **options)
    return solver


def run(small: bool) -> Result:
    size = 32 if small else 128
    grid = dr.Grid((size, size), 384 / size)
    rows, pictures, numbers = [], [], {}
    for name, (views, photons, build, epochs, losses) in SCANS.items():
        A = dr.projector(dr.ParallelBeam(views * size // 128, 183 * size // 128, grid.spacing[0]), grid)
        splits = [scanned(A, photons, role)[: 8 if small else None] for role in range(3)]
        scored = next(iter(DataLoader(splits[1 if small else 2], 64)))
        solvers = {"untrained": build()} | {
            loss: trained(build, loss, splits, A, 3 if small else epochs) for loss in ("mse", *losses)
        }
        with torch.no_grad():
            images = {loss: solver(scored["y"], A) for loss, solver in solvers.items()}
        scores = numbers[name] = {loss: psnr(x, scored["x"]) for loss, x in images.items()}
        shares = {loss: (scores[loss] - scores["untrained"]) / (scores["mse"] - scores["untrained"]) for loss in scores}
        labels = {"untrained": "Untrained", "mse": "With truths"}
        rows += [[name, labels.get(loss, f"`{loss}`"), f"{scores[loss]:.2f}", f"{shares[loss]:.2f}"] for loss in scores]
        pictures.append(
            [scored["x"][0], *(images[key][0] for key in ("untrained", "mse", max(losses, key=scores.get)))]
        )
    figure = beside_the_truth(pictures, ["truth", "untrained", "trained with truths", "the best loss without"])
    return Result(["Scan", "Loss", "PSNR", "Share of the gain"], rows, figure, numbers)


if __name__ == "__main__":
    main(run, page="benchmarks.md")
