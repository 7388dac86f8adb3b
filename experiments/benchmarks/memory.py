"""What each kind of gradient costs in memory."""

from collections.abc import Iterator

from experiments.benchmarks.harness import Row, fresh_process

_SETUP = """
import warnings; warnings.simplefilter("ignore")
A = dr.projector(dr.ParallelBeam(60, 183), dr.Grid((128, 128)))
y = torch.poisson(A(torch.ones(2, 128, 128)))
def step(iterations, gradient):
    dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet(16, 4)), iterations, gradient=gradient)(y,
    A).square().sum().backward()
step(2, "{0}")
"""


def gradients() -> Iterator[Row]:
    def peak(gradient: str, iterations: int) -> float:
        # With a fixed threshold, the allocator returns large blocks at once, so the peak is what is really held.
        return fresh_process(
            _SETUP.format(gradient), f"step({iterations}, '{gradient}')", MALLOC_MMAP_THRESHOLD_="65536"
        )[1]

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
