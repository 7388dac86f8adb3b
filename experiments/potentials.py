"""The four Gibbs potentials, each at its best weight and scale."""

import itertools

import diffrecon as dr
from experiments.runner import Result, main


def run(small: bool) -> Result:
    size = 32 if small else 128
    grid = dr.Grid((size, size))
    A, truth = dr.projector(dr.ParallelBeam(size, size), grid), dr.phantoms.dutta_2().rasterize(grid)
    A = float(1e6 / A(truth).sum()) * A
    tuning, y = (dr.simulation.poisson_noise(A(truth), seed=seed) for seed in (0, 1))
    unit, iterations = float(A.sensitivity().mean()), 40 if small else 150
    stop = int(dr.evaluation.history(dr.MLEM(iterations), tuning, A, truth=truth).error.argmin()) + 1
    images, settings = {"phantom": truth, f"MLEM, {stop}": dr.MLEM(stop)(y, A)}, {f"MLEM, {stop}": ("", "")}
    for potential in ("quadratic", "geman-mcclure", "hebert-leahy", "log-cosh"):
        scales = [1.0] if potential == "quadratic" else [0.2] if small else [0.01, 0.03, 0.1, 0.3]
        strengths = [0.002, 0.004] if small else [0.002, 0.004, 0.008, 0.016]
        tried = [(strength * unit * scale, scale) for strength, scale in itertools.product(strengths, scales)]
        solvers = {pair: dr.MAPEM(dr.priors.Gibbs(potential, *pair), iterations) for pair in tried}
        settings[potential] = min(tried, key=lambda pair: float((solvers[pair](tuning, A) - truth).norm()))
        images[potential] = solvers[settings[potential]](y, A)
    scores = {
        name: [float(f(images[name], truth)) for f in (dr.evaluation.relative_error, dr.evaluation.ssim)]
        for name in settings
    }
    rows = [[name, *settings[name], *scores[name]] for name in settings]
    return Result(["Potential", "Weight", "Scale", "Relative error", "SSIM"], rows, dr.plot.images(images), scores)


if __name__ == "__main__":
    main(run)
