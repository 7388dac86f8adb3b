"""ART's error with each image model, from exact line integrals of 27 ellipses."""

import math

import torch
from matplotlib.figure import Figure

import diffrecon as dr
from experiments.runner import Result, main


def phantom() -> dr.phantoms.Phantom:
    """Shepp and Logan's 10 ellipses at their original densities, and 17 spots. The source does not list its own."""
    spots = [
        dr.phantoms.Ellipse(
            (0.53 * math.cos(t), 0.73 * math.sin(t)), (0.03 + 0.003 * (k % 5), 0.05), t, (0.2, -0.2, 0.3)[k % 3]
        )
        for k, t in enumerate(torch.linspace(0.1, 6.0, 17).tolist())
    ]
    return dr.phantoms.Phantom([*dr.phantoms.shepp_logan(modified=False).shapes, *spots])


def balanced(A: dr.LinearOperator) -> tuple[dr.LinearOperator, torch.Tensor]:
    """The biquadratic matrix with each column divided by the root of its basis function's integral, and the factors.

    Those integrals alternate as Simpson's weights do, and ART's steps would print that pattern on the image.
    """
    simpson = (2 + 2 * (torch.arange(A.domain_shape[0]) % 2)) / 3
    factors = (simpson[:, None] * simpson).rsqrt()
    matrix = A.to_sparse().to_sparse_coo() * factors.flatten()
    return dr.MatrixOperator(matrix, A.domain_shape, A.range_shape), factors


def run(small: bool) -> Result:
    size = 31 if small else 95
    grid, beam = dr.Grid((size, size)), dr.ParallelBeam(size, size)
    y, truth = phantom().project(beam, grid), phantom().rasterize(grid, 11)
    sources = {
        "pixel": "0.0489 at 17",
        "bilinear": "0.0398 at 12",
        "biquadratic": "",
        "blob": "",
        "strip": "",
        "joseph": "",
    }
    figure, curves, best = Figure(figsize=(10, 5.4), layout="constrained"), {}, {}
    axes = figure.subplot_mosaic([["curves"] * 2 + list(sources)[:3], ["curves"] * 2 + list(sources)[3:]])
    for model in sources:
        A = dr.projector(beam, grid, model.split(",")[0])
        B, factors = balanced(A) if "balanced" in model else (A, 1)
        coefficients = factors * torch.stack(list(dr.ART(60, 0.05).iterate(y, B)))
        images = A.to_image(coefficients)
        curves[model] = dr.evaluation.relative_error(images, truth, norm=1)
        best[model] = int(curves[model].argmin())
        axes["curves"].plot(range(1, 61), curves[model], label=model)
        axes[model].imshow(images[best[model]], cmap="gray", vmin=0, vmax=2.1)
        axes[model].set(title=model, xticks=[], yticks=[])
    axes["curves"].set(xlabel="sweep", ylabel="Σ|x - f| / Σ|f|", ylim=(0, 3 * float(curves["pixel"].min())))
    axes["curves"].legend()
    rows = [
        [
            model,
            source,
            f"{curves[model].min():.4f} at {best[model] + 1}",
            "+36%" * (model == "pixel"),
            f"{curves[model][4] / curves['bilinear'][4] - 1:+.0%}",
        ]
        for model, source in sources.items()
    ]
    header = ["Model", "Source's best error", "Ours", "Source after 5 sweeps, against bilinear", "Ours after 5"]
    return Result(header, rows, figure, {model: curve.tolist() for model, curve in curves.items()})


if __name__ == "__main__":
    main(run)
