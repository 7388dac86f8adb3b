"""Maximum likelihood with a prior against FBP, on a measured low-count transmission scan."""

import math

import scipy.io
import torch

import diffrecon as dr
from experiments.runner import Result, main


def run(small: bool) -> Result:
    files = sorted(dr.datasets.fetch("pet-transmission").parent.glob("*.mat"))
    blank, y = (torch.as_tensor(scipy.io.loadmat(path)["test"].T.copy()) for path in files)
    grid = dr.Grid((128, 128), 4.21875)
    A = dr.projector(dr.ParallelBeam(torch.arange(192) * math.pi / 192 - math.radians(15), 160, 3.375, 3.375 / 2), grid)
    logged = (blank.clamp_min(0.5) / y.clamp_min(0.5)).log()
    prior = dr.priors.Gibbs("huber", weight=0.1, scale=0.0005)
    images = {
        "FBP, ramp": dr.FBP()(logged, A),
        "FBP, Hann": dr.FBP("hann", 0.6)(logged, A),
        "Likelihood with a Huber prior": dr.TransmissionML(blank, 15 if small else 60, 8, prior)(y, A),
    }
    smooth = dr.GaussianBlur(grid, 25.0)(images["FBP, ramp"])
    water = dr.GaussianBlur(grid, 20.0)((smooth > 0.0075).float()) > 0.97
    numbers = {name: [float(x[water].mean()), float(x[water].std())] for name, x in images.items()}
    rows = [[name, f"{mean:.4f}", f"{spread:.4f}"] for name, (mean, spread) in numbers.items()]
    figure = dr.plot.images({**images, "the water region": 0.01 * water}, window=(0, 0.016))
    return Result(["Method", "Water, per mm", "Standard deviation"], rows, figure, numbers)


if __name__ == "__main__":
    main(run)
