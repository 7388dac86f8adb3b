"""What each kind of gradient, and each way to train on volumes, costs in memory."""

from collections.abc import Iterator

from experiments.benchmarks.harness import HELD, Row, fresh_process

_SETUP = """
import warnings; warnings.simplefilter("ignore")
A = dr.projector(dr.ParallelBeam(60, 183), dr.Grid((128, 128)))
y = torch.poisson(A(torch.ones(2, 128, 128)))
def step(iterations, gradient):
    solver = dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(16, 4)), iterations, gradient=gradient)
    solver(y, A).square().sum().backward()
step(2, "{0}")
"""


def gradients() -> Iterator[Row]:
    def peak(gradient: str, iterations: int) -> float:
        return fresh_process(_SETUP.format(gradient), f"step({iterations}, '{gradient}')", **HELD)[1]

    unrolled, checkpoint, short, long = (
        peak("unrolled", 100),
        peak("checkpoint", 100),
        peak("implicit", 10),
        peak("implicit", 100),
    )
    yield Row(
        "Checkpoint, 100 iterations",
        f"{checkpoint:.0f} MB",
        f"unrolled: {unrolled:.0f} MB",
        f"{checkpoint / unrolled:.3f} of it",
    )
    yield Row(
        "Implicit, 100 iterations", f"{long:.0f} MB", f"at 10 iterations: {short:.0f} MB", f"{long / short:.2f} of it"
    )


_VOLUME = """
import tempfile
def step(solver, size, patch=None, **options):
    grid = dr.Grid((size,) * 3)
    x, A = torch.rand(1, *grid.shape), dr.projector(dr.ConeBeam(16, size, 2.0, 2 * size, 4 * size), grid)
    data = dr.learning.Patches([x[0]], patch, 4, validation=0) if patch else [{"x": x, "y": A(x)}]
    A = None if patch else A
    dr.learning.train(solver, data, tempfile.mkdtemp(), 1, A=A, progress=False, accelerator="cpu", **options)
def cascade(stages, **options):
    return dr.learning.Cascade(dr.Landweber(1), stages, **options)
def denoiser(**options):
    return dr.Diffusion(dr.learning.NoiseUNet(**options), 24)
step(cascade(1, ndim=3), 16)
"""
_STEPS = {
    "Cascade with `ndim=3`, one stage": "cascade(1, ndim=3), {}",
    "Eight stages": "cascade(8, ndim=3), {}",
    "Eight stages, `greedy=True`": "cascade(8, ndim=3), {}, greedy=True",
    "Cascade with `neighbours=2`, one stage": "cascade(1, neighbours=2), {}",
    "Eight such stages, `greedy=True`": "cascade(8, neighbours=2), {}, greedy=True",
    "`NoiseUNet(ndim=3)`, four patches of 32 × 64²": "denoiser(ndim=3), {}, (32, 64, 64)",
    "`NoiseUNet(neighbours=2)`, four of 8 × 64²": "denoiser(neighbours=2), {}, (8, 64, 64)",
}


def volumes_in_training() -> Iterator[Row]:
    for case, arguments in _STEPS.items():
        small, large = (fresh_process(_VOLUME, f"step({arguments.format(size)})", **HELD)[1] for size in (128, 256))
        yield Row(case, f"128³: {small:,.0f} MB", f"256³: {large:,.0f} MB")


BENCHMARKS = [gradients, volumes_in_training]
