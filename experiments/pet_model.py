"""Train the model pet-small on random phantoms, and try it at other count levels."""

import torch

import diffrecon as dr
from experiments.learning import fit, psnr, whole
from experiments.runner import Result, main


def fbsem(iterations: int, width: int) -> dr.MAPEM:
    networks = [dr.learning.ConvNet(width, 4) for _ in range(iterations)]
    return dr.MAPEM(dr.priors.Denoiser(networks, dr.Learned(1.0, per_iteration=True)), iterations, subsets=2)


def run(small: bool) -> Result:
    torch.manual_seed(0)
    size, count, epochs = (24, 24, 1) if small else (64, 500, 8)
    grid = dr.Grid((size, size), 4.0)
    A, source = (
        dr.projector(dr.PETScanner(2 * size, 2.9 * size), grid),
        dr.learning.RandomPhantoms(grid, count, "mixed"),
    )
    solver = fbsem(2, 4) if small else fbsem(8, 16)
    fit(
        solver,
        dr.learning.DataModule(
            source, A, counts=(5 * size**2, 250 * size**2), batch_size=2, validation=0.04, test=0.05
        ),
        epochs,
    )
    rows, images = [], {}
    for level in (1, 10, 100, 1000):
        y, truth = whole(
            dr.learning.DataModule(source, A, counts=level * size**2, validation=0.04, test=0.05).test_dataloader()
        )
        x, blurs = solver(y, A).detach(), [dr.GaussianBlur(grid, fwhm) for fwhm in range(0, 28, 2)]
        plain = max(
            (blur(x) for x in list(dr.MLEM(100).iterate(y, A))[3::4] for blur in blurs), key=lambda x: psnr(x, truth)
        )
        rows.append([level, f"{psnr(plain, truth):.2f}", f"{psnr(x, truth):.2f}"])
        images |= {f"MLEM, {level}": plain[0] / truth[0].max(), f"pet-small, {level}": x[0] / truth[0].max()}
    figure = dr.plot.images(dict(sorted(images.items())), columns=4, window=(0, 1))
    return Result(
        ["Counts for each pixel", "PSNR of the best post-filtered MLEM", "pet-small"],
        rows,
        figure,
        {"psnr": [float(row[2]) for row in rows]},
    )


if __name__ == "__main__":
    main(run, "models.md")
