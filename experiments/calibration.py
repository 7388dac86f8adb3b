"""Calibrating a scan by gradient descent on its geometry."""

import math
from collections.abc import Callable

import scipy.ndimage
import torch

import diffrecon as dr
from diffrecon.plot._figure import blank
from experiments.runner import Result, main


def calibrate(
    y: torch.Tensor, A: dr.LinearOperator, damping: float, steps: int, watch: Callable[[], float]
) -> list[float]:
    """Descend on the misfit of the best image. At that image's optimum, its own change adds nothing to the gradient."""
    optimizer = torch.optim.LBFGS(A.parameters(), max_iter=steps, history_size=steps, line_search_fn="strong_wolfe")
    x, record = None, []

    def misfit() -> torch.Tensor:
        nonlocal x
        with torch.no_grad():
            x = dr.CGLS(30, damping)(y, A, init=x)
        optimizer.zero_grad()
        loss = (A(x) - y).square().sum() + damping * x.square().sum()
        loss.backward()
        record.append(watch())
        return loss

    optimizer.step(misfit)
    return [*record, watch()]


def axis(small: bool) -> list[float]:
    scan = dr.datasets.load("ct-tooth", center=299)
    beam, pixel = scan.geometry, 4 if small else 2
    offset = torch.nn.Parameter(torch.tensor(beam.offset))
    A = dr.projector(dr.ParallelBeam(beam.angles, beam.bins, offset=offset), dr.Grid((640 // pixel,) * 2, pixel))
    return calibrate(scan.data[0], A, 20.0, 8, lambda: offset.item() + (beam.bins - 1) / 2)


def view_angles(small: bool) -> list[float]:
    size, views = (96, 180) if small else (160, 360)
    grid, nominal = dr.Grid((size, size)), dr.ParallelBeam(views, size).angles
    true = nominal + math.radians(1) * torch.randn(views, generator=torch.Generator().manual_seed(0))
    rays = dr.phantoms.random_shapes(30, seed=0).project(dr.ParallelBeam(true, 4 * size, 0.25), grid)
    # Detail that the grid cannot hold would pass for errors in the angles, so the views are smoothed.
    y = scipy.ndimage.gaussian_filter1d(rays.view(views, size, 4).mean(-1).numpy(), 1.5)
    angles = torch.nn.Parameter(nominal.clone())
    # Pixels as wide as the bins would line up with them at 0° and 90°, which traps the views nearby.
    A = dr.projector(dr.ParallelBeam(angles, size), dr.Grid((int(0.85 * size),) * 2, 1.2))
    # Turning all views together only turns the image, so that part cannot be seen.
    return calibrate(
        torch.from_numpy(y), A, 0.05, 40 if small else 80, lambda: float((angles.detach() - true).std().rad2deg())
    )


def run(small: bool) -> Result:
    records = {"The tooth's axis, as a column": axis(small), "Random angle errors, RMS in degrees": view_angles(small)}
    figure = blank(8, 2.6)
    for panel, (title, record) in zip(figure.subplots(1, 2), records.items()):
        panel.plot(record)
        panel.set(title=title, xlabel="step")
    rows = [
        [name, f"{record[0]:.2f}", f"{record[-1]:.3f}", truth]
        for (name, record), truth in zip(records.items(), ("296.0 ± 0.5", "0"))
    ]
    return Result(
        ["What is fitted", "Start", "End", "Truth"], rows, figure, dict(zip(("axis", "angles"), records.values()))
    )


if __name__ == "__main__":
    main(run)
