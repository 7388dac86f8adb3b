"""What each kind of gradient costs in memory."""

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


BENCHMARKS = [gradients]
