"""SART and its relatives at 180 and 18 views, from exact line integrals."""

import diffrecon as dr
from experiments.runner import Result, main


def run(small: bool) -> Result:
    size = 48 if small else 256
    grid, phantom = dr.Grid((size, size)), dr.phantoms.shepp_logan()
    truth, images, errors = phantom.rasterize(grid), {}, {}
    for views in (180, 18):
        A = dr.projector(dr.ParallelBeam(views, size), grid)
        solvers = {
            "FBP": dr.FBP(),
            "Direct Fourier": dr.DirectFourier(),
            "SART, 20": dr.SART(20, 0.15 if views == 180 else 1.0, "spread", nonnegative=True),
            "SIRT, 200": dr.SIRT(200, 1.5, nonnegative=True),
            "MART, 5": dr.MART(5, 4 / views, "spread"),
            "TV, 300": dr.LeastSquaresTV(views**0.5 / 3, 300, nonnegative=True),
        }
        for name, solver in solvers.items():
            x = images[f"{name}; {views} views"] = solver(phantom.project(A.geometry, grid), A)
            errors.setdefault(name, []).append(float(dr.evaluation.relative_error(x, truth)))
    rows = [[name, *values] for name, values in errors.items()]
    return Result(
        ["Method, iterations", "Relative error, 180 views", "18 views"],
        rows,
        dr.plot.images(images, window=(0, 0.5)),
        errors,
    )


if __name__ == "__main__":
    main(run)
