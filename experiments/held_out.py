"""Settings chosen by held-out data, against the best ones that the truth reveals."""

import diffrecon as dr
from diffrecon.learning.benchmarks.rivals import best_settings
from experiments.learning import psnr
from experiments.runner import Result, main


def run(small: bool) -> Result:
    size, views, iterations = (64, 90, 25) if small else (128, 180, 100)
    grid, phantom = dr.Grid((size, size)), dr.phantoms.dutta_2()
    pet, ct = dr.projector(dr.PETScanner(2 * size, 0.72 * size), grid), dr.projector(dr.ParallelBeam(views, size), grid)
    truth = phantom.rasterize(grid)
    pet = float(3e5 / pet(truth).sum()) * pet
    counts = dr.simulation.poisson_noise(pet(truth), seed=0)
    lines = dr.simulation.gaussian_noise(phantom.project(ct.geometry, grid), 0.05 * ct(truth).mean(), seed=0)

    def posterior(weight, scale):
        return dr.MAPEM(dr.priors.Gibbs("log-cosh", weight, scale), iterations)

    def variation(weight):
        return dr.LeastSquaresTV(weight, 2 * iterations, nonnegative=True)

    steps = [1.4**k for k in range(-12, 13)]
    weights = {"weight": [20 * k for k in steps]}
    cases = {
        "PET, MLEM's iterations": (counts, pet, dr.MLEM(iterations), dr.MLEM, {"iterations": range(1, 30)}),
        "PET, log-cosh weight and scale": (
            counts,
            pet,
            posterior(dr.Learned(1), dr.Learned(1)),
            posterior,
            dict.fromkeys(("weight", "scale"), tuple(k / 20 for k in steps)),
        ),
    }
    for every in (1, 3) if small else (1, 3, 6):
        scan = lines[::every], ct.subset(slice(0, None, every))
        cases[f"CT, {views // every} views, CGLS's iterations"] = (
            *scan,
            dr.CGLS(iterations),
            dr.CGLS,
            {"iterations": range(1, 12)},
        )
        if every != 3:
            cases[f"CT, {views // every} views, total variation's weight"] = (
                *scan,
                variation(dr.Learned(1)),
                variation,
                weights,
            )
    rows, images, numbers = [], {}, {}
    for name, (y, A, start, build, choices) in cases.items():
        best = best_settings(lambda y=y, A=A, build=build, **settings: psnr(build(**settings)(y, A), truth), choices)
        images[name] = dr.learning.tune(start, y, A)(y, A).detach()
        found, limit = numbers[name] = psnr(images[name], truth), psnr(build(**best)(y, A), truth)
        rows.append([name, f"{found:.2f}", f"{limit:.2f}", f"{limit - found:.2f}"])
    return Result(
        ["What is chosen", "PSNR without the truth", "With it", "Loss in dB"],
        rows,
        dr.plot.images({",\n".join(name.rsplit(", ", 1)): x for name, x in images.items()}, columns=4, window=(0, 2)),
        numbers,
    )


if __name__ == "__main__":
    main(run)
