"""``diffrecon demo``."""

import time
from pathlib import Path

import click

from diffrecon.cli._shell import check_output, force_option, say, table


@click.command()
@click.option("-o", "--output", type=click.Path(path_type=Path), default="demo.png", show_default=True)
@force_option
def demo(output: Path, force: bool) -> None:
    """Simulate a scan, reconstruct it four ways, and learn a prior's settings."""
    check_output(output, force)

    import torch
    from matplotlib.figure import Figure
    from tqdm import trange

    import diffrecon as dr
    from diffrecon.io._files import atomic

    grid = dr.Grid((128, 128))
    A = dr.projector(dr.ParallelBeam(angles=120, bins=183), grid)
    truth = dr.phantoms.dutta_2().rasterize(grid)
    y = dr.simulation.poisson_noise(A(truth), seed=0)
    say(f"simulated {y.sum():,.0f} counts; the first run also compiles the kernels")

    # The prior's settings are fitted on other phantoms, through all iterations of the solver.
    examples = torch.stack([2 * dr.phantoms.random_ellipses(seed=k).rasterize(grid) for k in range(4)])
    counts = dr.simulation.poisson_noise(A(examples), seed=1)
    learned = dr.MAPOSL(dr.priors.Gibbs("log-cosh", weight=dr.Learned(0.05), scale=dr.Learned(0.2)), iterations=30)
    optimizer = torch.optim.Adam(learned.parameters(), lr=0.1)
    for _ in (bar := trange(8, desc="fitting")):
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
            rows.append([name, str(solver.iterations), f"{error:.3f}", f"{seconds:.3f}"])
    click.echo(table(["method", "iterations", "relative error", "seconds"], rows))

    figure = Figure(figsize=(13, 2.5), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, len(images)), images.items()):
        axes.imshow(image, cmap="gray", vmin=0, vmax=2.2)
        axes.set(title=name, xticks=[], yticks=[])
    with atomic(output) as temporary:
        figure.savefig(temporary, dpi=100)
    say(f"wrote {output}")
