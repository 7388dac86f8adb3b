"""Run the benchmarks: ``python -m experiments.benchmarks [NAME ...] [--write]``."""

import dataclasses
import platform
import re
from pathlib import Path

import click
import torch

from experiments.benchmarks import (
    bart,
    convergence,
    ct,
    emission,
    fourier,
    laboratory,
    learning,
    limits,
    memory,
    petric,
    solvers,
    statistical,
    volumes,
)
from experiments.benchmarks.harness import DEVICE
from experiments.report import markdown, update_docs

MODULES = (ct, volumes, laboratory, emission, fourier, bart, solvers, convergence, petric, statistical, learning)
MODULES += (limits, memory)
BENCHMARKS = {function.__name__: function for module in MODULES for function in module.BENCHMARKS}


def machine() -> str:
    if DEVICE.type == "cuda":
        return torch.cuda.get_device_name(DEVICE)
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    features = torch.backends.cpu.get_cpu_capability()
    return f"{name[1] if name else platform.processor()}, {torch.get_num_threads()} threads, {features}"


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--write", is_flag=True, help="Put the tables into docs/timings.md.")
def main(names: tuple[str, ...], write: bool) -> None:
    """Time all benchmarks, or those named. Run nothing else meanwhile."""
    caption = f"*{machine()}, torch {torch.__version__.split('+')[0]}*"
    for name in names or BENCHMARKS:
        rows = [dataclasses.astuple(row) for row in BENCHMARKS[name]()]
        section = markdown(["Case", "diffrecon", "Beside", "Ratio"], rows) + "\n\n" + caption
        click.echo(section + "\n")
        if write:
            update_docs("timings.md", {name: section})


if __name__ == "__main__":
    main()
