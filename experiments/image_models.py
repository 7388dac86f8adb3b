"""ART's error with each image model, from exact line integrals of 27 ellipses."""

import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from experiments.runner import Result, main


def balanced(A: dr.LinearOperator) -> tuple[dr.LinearOperator, torch.Tensor]:
    """The biquadratic matrix with each column divided by the root of its basis function's integral, and the factors.

    Those integrals alternate as Simpson's weights do, and ART's steps would print that pattern on the image.
    """
    simpson = (2 + 2 * (torch.arange(A.domain_shape[0]) % 2)) / 3
    factors = (simpson[:, None] * simpson).rsqrt()
    matrix = A.to_sparse().to_sparse_coo() * factors.flatten()
    return dr.MatrixOperator(matrix, A.domain_shape, A.range_shape), factors


def run(small: bool) -> Result:
    size, count = (31, 1) if small else (95, 4)
    grid, beam = dr.Grid((size, size)), dr.ParallelBeam(size, size)
    phantoms = [dr.phantoms.random_ellipses(27, seed) for seed in range(count)]
    disc = dr.phantoms.Ellipse((0, 0), 0.98)
    phantoms += [dr.phantoms.Phantom([disc, *phantom.shapes[1:]]) for phantom in phantoms]
    y = torch.stack([phantom.project(beam, grid) for phantom in phantoms])
    truth = torch.stack([phantom.rasterize(grid, 11) for phantom in phantoms])
    models = ["pixel", "bilinear", "strip", "biquadratic", "biquadratic, balanced", "blob"]
    sources = {"pixel": ("0.0489 at 17", "+36%"), "bilinear": ("0.0398 at 12", "")}
    figure, errors = blank(10, 4.4), {}
    axes = figure.subplot_mosaic([["curves"] * 2 + models[:3], ["curves"] * 2 + models[3:]])
    for model in models:
        A = dr.projector(beam, grid, model.split(",")[0])
        B, factors = balanced(A) if "balanced" in model else (A, 1)
        images = A.to_image(factors * torch.stack(list(dr.ART(60, 0.05).iterate(y, B))))
        errors[model] = dr.evaluation.relative_error(images, truth, norm=1)
        axes["curves"].plot(range(1, 61), errors[model].mean(1), label=model)
        best = images[errors[model][:, 0].argmin(), 0]
        axes[model].imshow(best.numpy(), cmap="gray", vmin=0, vmax=float(truth[0].max()))
        axes[model].set(title=model, xticks=[], yticks=[])
    axes["curves"].set(xlabel="sweep", ylabel="Σ|x - f| / Σ|f|", ylim=(0, 3 * float(errors["pixel"].min())))
    axes["curves"].legend()
    curves, rows = {model: error.mean(1) for model, error in errors.items()}, []
    for model, curve in curves.items():
        source, source_early = sources.get(model, ("", ""))
        ours = [f"{part.min():.4f} at {part.argmin() + 1}" for part in errors[model].view(-1, 2, count).mean(2).T]
        rows.append([model, source, *ours, source_early, f"{curve[4] / curves['bilinear'][4] - 1:+.0%}"])
    header = [
        "Model",
        "Source's best error",
        "Ours, faint body",
        "Ours, full disc",
        "Source at 5 sweeps, over bilinear",
        "Ours",
    ]
    return Result(header, rows, figure, {model: curve.tolist() for model, curve in curves.items()})


if __name__ == "__main__":
    main(run)
