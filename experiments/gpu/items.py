"""The items of the job, by name. This is the side that runs in a worker and touches the device."""

import platform
import traceback
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from diffrecon._kernels import backends
from diffrecon.cli._kernel_cases import CASES
from experiments.gpu import cases, checks, timings

#: With atomic sums or with ``grid_sample``, which the deterministic mode must replace.
_AT_RISK = ("curved fan beam", "PET sinogram", "FBP, helix", "FBP, tilted axis", "Cascade, 3D", "pinhole")
_AT_RISK += ("single scatter", *cases.LOSSES)


def _machine(device: torch.device) -> str:
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.processor() or platform.machine()
    versions = f"Python {platform.python_version()}, torch {torch.__version__}"
    if device.type == "cuda" and (obstacle := backends.obstacle_on(device)) is not None:
        raise checks.Wrong(f"the kernels cannot run on the {name}, as {obstacle}")
    return f"{name}; {versions}; the back end is {backends.fastest(device)}"


def items(device: torch.device, quick: bool) -> dict[str, Callable[[], str]]:
    """Each name begins with its part."""
    kernels, solvers = {name: prepare for name, (_, prepare) in CASES.items()}, cases.WAITLESS | cases.LOOKING
    found: dict[str, Any] = {"machine: device": _machine}
    for name, prepare in kernels.items():
        found[f"kernels: {name}"] = partial(checks.matches, prepare, checks.KERNEL_TOLERANCE, (1,) if quick else (1, 4))
    for name, prepare in solvers.items():
        found[f"solvers: {name}"] = partial(checks.matches, prepare, checks.SOLVER_TOLERANCE, (2,))
    every = kernels | solvers | cases.LOSSES
    found |= {f"repeats: {name}": partial(checks.repeats, every[name]) for name in _AT_RISK}
    found |= {f"graphs: {name}": partial(checks.replays, prepare) for name, prepare in cases.WAITLESS.items()}
    timed = {"limits": timings.device_limits} | timings.PROJECTORS | timings.SOLVERS | timings.TRAINING
    found |= {f"timings: {name}": partial(work, quick=quick) for name, work in timed.items()}
    return {name: partial(work, device) for name, work in found.items()}


def serve(pipe: Any, device_name: str, quick: bool, threads: int) -> None:
    """Send the items' names. Then do each item that is asked for, and send its result, its line and its traceback."""
    warnings.simplefilter("ignore")  # random images are truncated, and so on
    torch.set_num_threads(min(threads, torch.get_num_threads()))
    device = torch.device(device_name)
    todo = items(device, quick)
    pipe.send(list(todo))
    while (name := pipe.recv()) is not None:
        try:
            if device.type == "cuda":
                torch.cuda.set_device(device.index or 0)
                torch.cuda.empty_cache()
            # A check needs all of float32's digits. A timing takes convolutions as torch does by default.
            torch.backends.cudnn.allow_tf32 = name.startswith("timings")
            pipe.send(("ok", todo[name](), ""))
        except checks.Wrong as error:
            pipe.send(("FAILED", str(error), ""))
        except Exception as error:
            pipe.send(("FAILED", f"{type(error).__name__}: {error}", traceback.format_exc()))
