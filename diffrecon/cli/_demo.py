"""``diffrecon demo``."""

import time
from pathlib import Path

import click

from diffrecon.cli._shell import (
    check_figure,
    check_outputs,
    choose_device,
    report,
    run_options,
    say,
    shows_progress,
    table,
)


@click.command()
@click.option("-o", "--output", type=click.Path(path_type=Path), default="demo.png", show_default=True)
@run_options
def demo(output: Path, device: str, seed: int | None, as_json: bool, force: bool) -> None:
    """Simulate a scan, reconstruct it four ways, and learn a prior's settings."""
    check_figure(output)
    check_outputs(force, output=output)

    import torch
    from tqdm import trange

    import diffrecon as dr
    from diffrecon.io import atomic

    grid, place, seed = dr.Grid((128, 128)), choose_device(device), seed or 0
    A = dr.projector(dr.ParallelBeam(angles=120, bins=183), grid)
    truth = dr.phantoms.dutta_2().rasterize(grid).to(place)
    y = dr.simulation.poisson_noise(A(truth), seed=seed)
    say(f"simulated {y.sum():,.0f} counts; the first run also compiles the kernels")

    # The prior's settings are fitted on other phantoms, through all iterations of the solver.
    examples = torch.stack([2 * dr.phantoms.random_ellipses(seed=k).rasterize(grid) for k in range(4)]).to(place)
    counts = dr.simulation.poisson_noise(A(examples), seed=seed + 1)
    learned = dr.MAPOSL(dr.priors.Gibbs("log-cosh", weight=dr.Learned(0.05), scale=dr.Learned(0.2)), iterations=30)
    optimizer = torch.optim.Adam(learned.to(place).parameters(), lr=0.1)
    for _ in (bar := trange(8, desc="fitting", disable=not shows_progress())):
        optimizer.zero_grad()
        loss = (learned(counts, A) - examples).square().mean()
        loss.backward()
        optimizer.step()
        bar.set_postfix(loss=f"{loss.item():.5f}")

    solvers = {
        "MLEM": dr.MLEM(iterations=20),
        "EMS": dr.EMS(iterations=10),
        "ART": dr.ART(iterations=3, relaxation=0.05, order="spread", nonnegative=True),
        "MAP-OSL": dr.MAPOSL(dr.priors.Gibbs("log-cosh", weight=0.05, scale=0.2), iterations=30),
        "MAP-OSL, fitted": learned,
    }
    images, rows = {"Phantom": truth}, []
    with torch.no_grad():
        for name, solver in solvers.items():
            next(solver.iterate(y, A))  # so that compiling is not timed
            started = time.perf_counter()
            images[name] = solver(y, A)
            seconds, error = time.perf_counter() - started, (images[name] - truth).norm() / truth.norm()
            rows.append(
                {"method": name, "iterations": solver.iterations, "relative_error": float(error), "seconds": seconds}
            )
    with atomic(output) as temporary:
        dr.plot.images(images, window=(0, 2.2)).savefig(temporary, dpi=80)
    report(rows, table(rows), as_json)
    say(f"wrote {output}")
