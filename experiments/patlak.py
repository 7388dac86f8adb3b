"""Patlak's influx rate straight from the counts, beside a fit to the frames. The counts come from exact integrals."""

import numpy as np
import torch
from scipy.integrate import quad

import diffrecon as dr
from diffrecon.phantoms import Ellipse, Phantom
from diffrecon.plot._figure import panels
from experiments.runner import Result, main

HALF_LIFE, COUNTS = 6586.0, 2e6
FRAMES = dr.Frames([300.0] * 8, 1200 + 300 * np.arange(8.0), HALF_LIFE)
PLASMA = ((30.0, 60.0), (4.0, 500.0), (2.0, 6000.0))  # heights and time constants in seconds
SHAPES = [((0, 0), (80, 65)), ((-30, 10), (16, 16)), ((35, -15), (10, 10))]
INFLUX, INTERCEPT = (1e-4, 4e-4, 4e-4), (0.4, 0.1, 0.3)  # of each shape, which add
BIASES = {"the lesions": (0.2, 0.1, 0.05, 0.02), "the whole body": (0.3, 0.2, 0.15)}


def plasma(t: float) -> float:
    return sum(height * np.exp(-t / span) for height, span in PLASMA)


def exposure(t: float) -> float:
    return sum(height * span * (1 - np.exp(-t / span)) for height, span in PLASMA)


def phantom(values: tuple[float, ...]) -> Phantom:
    return Phantom([Ellipse(*shape, density=value) for shape, value in zip(SHAPES, values)], unit=1.0)


def mean_counts(scanner: dr.PETScanner) -> torch.Tensor:
    total = 0
    for curve, values in ((exposure, INFLUX), (plasma, INTERCEPT)):
        spans = zip(FRAMES.starts, FRAMES.ends)
        decayed = [quad(lambda t, curve=curve: curve(t) * 0.5 ** (t / HALF_LIFE), *span)[0] for span in spans]
        total = total + torch.tensor(decayed)[:, None] * phantom(values).project(scanner)[:, None]
    return total


def deviation_at(bias: float, curve: np.ndarray) -> float:
    """Where the iterations first come down to this bias."""
    falling = curve[: curve[:, 0].argmin() + 1][::-1]
    return float(np.interp(bias, *falling.T, left=np.nan, right=np.nan))


@torch.no_grad()
def run(small: bool) -> Result:
    grid, scanner = (
        (dr.Grid((24, 28), 6.0), dr.PETScanner(96, 120.0))
        if small
        else (dr.Grid((48, 56), 3.0), dr.PETScanner(192, 120.0))
    )
    clean, draws = mean_counts(scanner), 8 if small else 32
    scale = COUNTS / clean.sum()
    y = dr.simulation.poisson_noise(scale * clean.expand(draws, -1, -1, -1), seed=0)
    A, times = float(scale) * dr.projector(scanner, grid), torch.arange(0.0, 3601.0)
    basis = FRAMES.patlak(times, plasma(times.numpy()))
    weights = (FRAMES.weights() ** 2 / clean.sum((0, 2))).sqrt()  # the inverse of each frame's deviation
    fit = (torch.linalg.pinv(weights[:, None] * basis) * weights)[0].float()  # weighted least squares

    truth = phantom(INFLUX).rasterize(grid)
    lesions, body = truth > 0.75 * truth.max(), truth > 0

    def score(influx: torch.Tensor) -> list[float]:
        """The bias and the deviation in the lesions, and then in the whole body."""
        mean, variance = influx.mean(0), influx.var(0)
        squared_bias = ((mean - truth).square() - variance / draws)[body].mean()  # less the noise of so few draws
        in_lesions = [truth[lesions].mean() - mean[lesions].mean(), variance[lesions].mean().sqrt()]
        in_body = [squared_bias.sqrt(), variance[body].mean().sqrt()]
        return [float(v / truth[lesions].mean()) for v in in_lesions] + [float(v / truth[body].mean()) for v in in_body]

    frames = dr.MLEM(40).iterate(y, dr.Dynamic(A, FRAMES))
    direct = dr.NestedEM(40).iterate(y, dr.Dynamic(A, FRAMES, basis))
    curves = {"a fit to the frames": np.array([score(torch.einsum("f,dfyx->dyx", fit, x)) for x in frames])}
    curves["direct"] = np.array([score(x[:, 0]) for x in direct])

    (figure, both), numbers = panels(1, 2, 4.5, 3.4), {}
    for axes, (place, biases), columns in zip(both, BIASES.items(), (slice(2), slice(2, 4))):
        for name, curve in curves.items():
            axes.plot(*(100 * curve[:, columns].T), ".-", ms=3, label=name)
        axes.set(title=place, xlabel="bias (%)", ylabel="each pixel's deviation (%)", xlim=(0, 50), ylim=(0, None))
        for bias in biases:
            numbers[f"{bias:.0%} in {place}"] = [deviation_at(bias, curve[:, columns]) for curve in curves.values()]
    both[0].legend()
    rows = [[name, f"{two:.1%}", f"{one:.1%}", f"{(one / two) ** 2:.2f}"] for name, (two, one) in numbers.items()]
    return Result(["Bias", "Deviation of a fit to the frames", "Direct", "Ratio of variances"], rows, figure, numbers)


if __name__ == "__main__":
    main(run)
