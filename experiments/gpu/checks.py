"""Whether the device gives the right results. Each check returns a line for the report, or raises an error."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon.cli._check import difference
from diffrecon.cli._kernel_cases import Trial, Work

SMALL = 14  # an image's side: no multiple of a vector or a warp, and quick for the reference
KERNEL_TOLERANCE = 1e-3  # rounding in float32 stays below 1e-4, and a wrong index gives more than 1e-2
SOLVER_TOLERANCE = 5e-3  # iterations and their gradients amplify that rounding

Prepare = Callable[[Trial], Work]


class Wrong(Exception):
    """The work ran, and its result is not what it should be."""


def _small(device: torch.device, batch: int = 2) -> Trial:
    return Trial(SMALL, batch, "auto", device)


def matches(prepare: Prepare, tolerance: float, batches: Sequence[int], device: torch.device) -> str:
    """Against plain torch on the CPU. Kernels take four samples together, and a single one by another path."""
    error = float(torch.tensor([difference(prepare, _small(device, batch)) for batch in batches]).max())
    if not error < tolerance:
        raise Wrong(f"its error is {error:.1e}, and may be {tolerance:.0e}")
    return f"error {error:.1e}"


def repeats(prepare: Prepare, device: torch.device) -> str:
    """In torch's deterministic mode, and with one seed, two runs must agree in every bit."""
    torch.use_deterministic_algorithms(True)
    try:
        work, runs = prepare(_small(device)), []
        for _ in range(2):
            torch.manual_seed(0)
            runs.append(work())
    finally:
        torch.use_deterministic_algorithms(False)
    if not all(torch.equal(a, b) and bool(a.isfinite().all()) for a, b in zip(*runs)):
        raise Wrong("two runs differ, or are not finite")
    return "two runs agree exactly"


def captured(work: Work, device: torch.device) -> Work:
    """The work as a CUDA graph's replay. The CPU has none, so there it is the work itself."""
    if device.type != "cuda":
        return work
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side), dr.skip_checks():  # kernels and tables must exist before the recording
        for _ in range(3):
            work()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        results = work()

    def replay(_alive: Work = work) -> Sequence[Tensor]:  # the graph reads tensors that only the work holds
        graph.replay()
        return results

    return replay


def replays(prepare: Prepare, device: torch.device) -> str:
    """A graph that was recorded must write its results anew."""
    with dr.skip_checks():
        wanted = prepare(_small(device))()
        replay = captured(prepare(_small(device)), device)
        for result in replay():
            result.detach().fill_(torch.nan)
        error = max(float(((a - b).norm() / b.norm()).nan_to_num(torch.inf)) for a, b in zip(replay(), wanted))
    if not error < SOLVER_TOLERANCE:
        raise Wrong(f"the replay's error is {error:.1e}")
    return f"replayed, with error {error:.1e}" if device.type == "cuda" else "ran; only CUDA has graphs"
