"""How many plain EM iterations the line search and the extrapolations are worth."""

import numpy as np
import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from experiments.runner import Result, main


def worth(likelihood: float, plain: torch.Tensor) -> float:
    """The iteration at which plain EM reaches this likelihood."""
    return float(np.interp(likelihood, plain, np.arange(1, len(plain) + 1)))


def ring_scan(size: int, counts: int, detectors: int = 128, seed: int = 0) -> tuple[torch.Tensor, dr.LinearOperator]:
    """Monte Carlo counts of the emission head, in the ring that fits the grid."""
    grid, ring = dr.Grid((size, size), 200 / size), dr.PETScanner(detectors, 100.0)
    y = dr.simulation.monte_carlo(dr.phantoms.dutta_2(), ring, counts, grid, seed=seed).histogram()
    return y.double(), dr.projector(ring, grid, "angle-of-view")


def spect_scan(size: int) -> tuple[torch.Tensor, dr.LinearOperator]:
    grid = dr.Grid((size,) * 3, 256 / size)
    activity = dr.phantoms.jaszczak().rasterize(grid, 2, torch.float64)
    camera = dr.SPECTCamera(size, size, 256 / size, 200.0, dr.Collimator(0.0163, 1.466))
    A = dr.projector(camera, grid, attenuation=0.015 * (activity > 0))
    return dr.simulation.poisson_noise(A(activity) * (1e7 / A(activity).sum()), seed=0), A


def run(small: bool) -> Result:
    em, ems = dr.MLEM(1), dr.EMS(1)
    claims = {
        "5 EMS iterations": (dr.EMS(5), "13"),
        "10 EMS iterations": (dr.EMS(10), "24"),
        "10 EM iterations, over-relaxed by 2": (dr.MLEM(10, 2.0), "not given"),
        **{f"EM with {m.upper()}, order 3, 2 cycles": (dr.Extrapolated(em, m, 3, 2), "30") for m in ("mpe", "rre")},
        **{
            f"EMS with {m.upper()}, order 2, 2 cycles": (dr.Extrapolated(ems, m, 2, 2), "as 10 EMS")
            for m in ("mpe", "rre")
        },
        "EM with RRE, order 2, 4 cycles": (dr.Extrapolated(em, "rre", 2, 4), "26, in SPECT"),
    }
    sizes = [(32, 6)] if small else [(64, 6), (64, 7), (128, 6), (128, 7)]
    scans = {f"{size}², 10{'⁶⁷'[power - 6]}": ring_scan(size, 10**power) for size, power in sizes}
    scans["3D SPECT"] = spect_scan(16 if small else 64)
    figure, found = blank(9, 3.6), {name: [] for name in claims}
    left, right = figure.subplots(1, 2, width_ratios=(2, 1))
    for k, (y, A) in enumerate(scans.values()):
        plain = dr.evaluation.history(dr.MLEM(100), y, A)
        for name, (solver, _) in claims.items():
            curve = dr.evaluation.history(solver, y, A).log_likelihood
            found[name].append(worth(curve[-1], plain.log_likelihood))
            if k == 0 and not name.startswith("5"):
                steps = np.arange(1, len(curve) + 1) * (getattr(solver, "order", 0) + 1)
                left.plot(steps, [worth(value, plain.log_likelihood) for value in curve], ".-", label=name)
        if k == 0:
            right.imshow(dr.EMS(10)(y, A).numpy(), cmap="gray")
    left.set(xlabel="projector pairs of the base method", ylabel="worth, in plain EM iterations")
    left.legend(fontsize=7)
    right.set(title="10 EMS iterations", xticks=[], yticks=[])
    rows = [[name, source, *found[name]] for name, (_, source) in claims.items()]
    return Result(["Method", "Source", *scans], rows, figure, found)


if __name__ == "__main__":
    main(run)
