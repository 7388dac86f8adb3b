"""Noise against resolution for FBP and MLEM."""

import numpy as np
import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from experiments.runner import Result, main


def run(small: bool) -> Result:
    size, draws = (48, 8) if small else (128, 48)
    grid = dr.Grid((size, size), 256 / size)
    A = dr.projector(dr.ParallelBeam(size, size, 256 / size), grid)
    truth = dr.phantoms.dutta_2().rasterize(grid)
    row, column = round(0.69 * size), size // 2
    bumped = truth.clone()
    bumped[row, column] += 0.2
    noisy = dr.simulation.poisson_noise(A(truth).expand(draws, -1, -1), float(1e6 / A(truth).sum()), seed=0)
    y = torch.cat([A(torch.stack([truth, bumped])), noisy])
    around = np.s_[row - 2 : row + 3, column - 2 : column + 3]

    def point(x: torch.Tensor) -> tuple[float, float]:
        """The FWHM of a Gaussian as high as the response to a faint point, and the noise around it.

        The response's own FWHM would flatter early iterations, which leave a sharp core on long tails.
        """
        width = grid.spacing[0] * (4 * np.log(2) / np.pi * 0.2 / float((x[1] - x[0])[row, column])) ** 0.5
        return float(width), float(dr.evaluation.bias_variance(x[2:], truth)[1][around].mean().sqrt())

    iterates = list(dr.MLEM(200).iterate(y, A))
    curves = {
        "FBP, Hann window": [
            point(dr.FBP("hann", cutoff)(y, A)) for cutoff in (4, 2, 1.4, 1, 0.8, 0.6, 0.5, 0.4, 0.3, 0.2)
        ],
        "MLEM, stopped early": [point(iterates[k - 1]) for k in (200, 100, 60, 40, 30, 20, 15, 10, 7, 5, 3)],
        "MLEM, 200 and a blur": [
            point(dr.GaussianBlur(grid, f * grid.spacing[0])(iterates[-1])) for f in (0, 1, 1.5, 2, 2.5, 3, 4, 5)
        ],
    }
    figure = blank(6, 3.6)
    axes, widths = figure.subplots(), [k * grid.spacing[0] for k in (2, 3, 4)]
    for name, points in curves.items():
        axes.semilogy(*zip(*points), ".-", label=name)
    axes.set(xlabel="equivalent FWHM (mm)", ylabel="standard deviation / mean")
    axes.legend()
    rows = [[name, *np.interp(widths, *zip(*sorted(points))).tolist()] for name, points in curves.items()]
    return Result(
        ["Noise over the mean at an equivalent FWHM of", *(f"{w:.3g} mm" for w in widths)], rows, figure, curves
    )


if __name__ == "__main__":
    main(run)
