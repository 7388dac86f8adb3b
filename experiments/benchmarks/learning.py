"""Training steps."""

import statistics
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

import diffrecon as dr
from experiments.benchmarks.harness import DEVICE, Row, duration, fresh_process, in_turns, seconds, threads, versus
from experiments.benchmarks.solvers import learned_prior, solving


def _step(module: dr.learning.TrainingModule, batch: dict[str, Any]) -> Any:
    optimizer = torch.optim.Adam(module.parameters(), 1e-5)

    def work() -> None:
        optimizer.zero_grad()
        (module(batch) - batch["x"]).square().mean().backward()
        optimizer.step()

    return work


def own_maps() -> Iterator[Row]:
    ring = dr.projector(dr.PETScanner(320, 200.0), dr.Grid((128, 128), 2.0), resolution=4.5)
    camera = dr.SPECTCamera(64, 64, 6.6, 250, dr.Collimator(0.0163, 1.466))
    spect = dr.projector(camera, dr.Grid((64, 64, 64), 6.6))

    def fbsem(ndim: int) -> dr.Solver:
        return dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(24 if ndim == 2 else 8, 3, ndim)), 3, subsets=4)

    def osem() -> dr.Solver:
        return dr.OSEM(3, 4, exponent=dr.Learned(1.1))

    cases = {
        "PET at 128², batch 8, FBSEM": (ring, 8, fbsem(2)),
        "The same with OSEM and no network": (ring, 8, osem()),
        "SPECT at 64³, batch 2, FBSEM": (spect, 2, fbsem(3)),
        "The same with OSEM": (spect, 2, osem()),
    }
    for case, (A, count, solver) in cases.items():
        x = torch.rand(count, *A.domain_shape, device=DEVICE)
        maps = 0.01 * torch.rand_like(x)
        fixed = A.to(DEVICE).replace(attenuation=maps[0])
        batch = {"y": torch.poisson(fixed(x)), "x": x}
        module = dr.learning.TrainingModule(solver, fixed).to(DEVICE)
        own, shared = in_turns(_step(module, batch | {"attenuation": maps}), _step(module, batch))
        yield Row(case, duration(own), f"one fixed map: {duration(shared)}", f"costs {own / shared:.2f}")


def _few_views() -> dr.LinearOperator:
    return dr.projector(dr.ParallelBeam(30, 183), dr.Grid((128, 128))).to(DEVICE)


def networks() -> Iterator[Row]:
    A, solver, batch = _few_views(), dr.learning.LearnedPrimalDual().to(DEVICE), 4
    inputs = []
    for part in (*solver.dual, *solver.primal):
        size = (batch, part[0].in_channels, *(A.range_shape if part in solver.dual else A.domain_shape))
        inputs.append(torch.rand(size, device=DEVICE).to(memory_format=torch.channels_last).requires_grad_())

    def bare() -> None:
        sum(part(x).sum() for part, x in zip((*solver.dual, *solver.primal), inputs)).backward()

    with threads(1):
        step, alone = in_turns(solving(solver, A, torch.rand(batch, 128, 128, device=DEVICE)), bare, rounds=5)
    case = "LearnedPrimalDual at 128², 30 views, one thread, per sample"
    yield Row(
        case, duration(step / batch), f"its bare networks: {duration(alone / batch)}", f"costs {step / alone:.2f}"
    )


def busy_neighbour() -> Iterator[Row]:
    ring, x = dr.projector(dr.PETScanner(256, 200.0), dr.Grid((128, 128), 2.0)), torch.rand(4, 128, 128)
    fbsem = dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(16, 3)), 3, subsets=4)
    steps = {
        "MAPEM's weight and scale": solving(dr.MAPEM(learned_prior(), 10), ring, x),
        "FBSEM": solving(fbsem, ring, x),
        "LearnedPrimalDual": solving(dr.learning.LearnedPrimalDual(), _few_views(), x[:2]),
    }
    free = {name: seconds(work, 4) for name, work in steps.items()}
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as neighbour:
        try:
            busy = {name: seconds(work, 4) for name, work in steps.items()}
        finally:
            neighbour.kill()
    for name, time in busy.items():
        case = f"Training {name}, beside a busy process"
        yield Row(case, duration(time), f"alone: {duration(free[name])}", f"costs {time / free[name]:.2f}")


@torch.no_grad()
def general() -> Iterator[Row]:
    grid, model = dr.Grid((256, 256), 1.5), dr.load_model("general").to(DEVICE)
    truth = dr.phantoms.shepp_logan().rasterize(grid).to(DEVICE)
    ct, pet = (
        dr.projector(scanner, grid).to(DEVICE)
        for scanner in (dr.ParallelBeam(180, 363, 1.5), dr.PETScanner(512, 280.0))
    )
    lines, counts = dr.simulation.gaussian_noise(ct(truth), 0.02 * ct(truth).mean(), seed=0), torch.poisson(pet(truth))
    cases = {
        "CT at 256², 180 views": (lines, ct, "300 iterations of total variation", dr.LeastSquaresTV(20.0, 300)),
        "PET at 256², 512 detectors": (counts, pet, "100 of MLEM", dr.MLEM(100)),
    }
    for case, (y, A, name, classical) in cases.items():
        ours, theirs = in_turns(partial(model, y, A), partial(classical, y, A), rounds=3)
        yield Row(f"`general` on {case}", duration(ours), f"{name}: {duration(theirs)}", f"costs {ours / theirs:.2f}")


_TRAINING = """
import tempfile
A, x = dr.projector(dr.ParallelBeam(30, 183), dr.Grid((128, 128))), torch.rand(4, 128, 128)
batches = torch.utils.data.DataLoader([{{"x": x, "y": A(x)}}] * 12, batch_size=None)
def train(**options):
    dr.learning.train({solver}, batches, tempfile.mkdtemp(), 1, A=A, progress=False, accelerator="cpu", **options)
train(limit_train_batches=1)
"""


def allocator() -> Iterator[Row]:
    """Any ``MALLOC_`` variable makes ``train`` leave the allocator alone, and this one changes nothing else."""
    solvers = {
        "Learned primal-dual": "dr.learning.LearnedPrimalDual()",
        "FBP and a U-Net": "dr.learning.FBPUNet()",
        "FBSEM": "dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(24, 3)), 3, subsets=4)",
    }
    for case, solver in solvers.items():
        run = partial(fresh_process, _TRAINING.format(solver=solver), "train()")
        turns = [(run()[0], run(MALLOC_PERTURB_="0")[0]) for _ in range(5)]
        kept, returned = (statistics.median(times) for times in zip(*turns))
        yield versus(case, kept, "handing memory back", returned)


BENCHMARKS = [own_maps, networks, general, busy_neighbour, allocator]
