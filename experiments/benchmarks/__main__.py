"""Run the benchmarks: ``python -m experiments.benchmarks [NAME ...] [--write]``."""

import dataclasses
import itertools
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
from experiments.report import DOCS, markdown

MODULES = (ct, volumes, laboratory, emission, fourier, bart, solvers, convergence, petric, statistical, learning)
MODULES += (limits, memory)
BENCHMARKS = {function.__name__: function for module in MODULES for function in module.BENCHMARKS}


def machine() -> str:
    if DEVICE.type == "cuda":
        return torch.cuda.get_device_name(DEVICE)
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.processor()}, {torch.backends.cpu.get_cpu_capability()}"


def write_rows(name: str, rows: str) -> None:
    """In the page's tables, a benchmark has the row that names it, and those below that name none."""
    page = DOCS / "performance.md"
    text, found = re.subn(rf"(?m)^\| `{name}`: .*(\n\|  \|.*)*", lambda _: rows, page.read_text())
    if found != 1:
        raise ValueError(f"{page} must have one row that begins with `{name}`")
    page.write_text(text)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option("--write", is_flag=True, help="Put the rows into docs/performance.md.")
def main(names: tuple[str, ...], write: bool) -> None:
    """Time all benchmarks, or those named. Run nothing else meanwhile."""
    if write and torch.get_num_threads() != 2:
        raise click.UsageError("the page's times are for two threads; set OMP_NUM_THREADS=2")
    for name in names or BENCHMARKS:
        labels = itertools.chain([f"`{name}`: {machine()}"], itertools.repeat(""))
        rows = [(label, *dataclasses.astuple(row)) for label, row in zip(labels, BENCHMARKS[name]())]
        click.echo((table := markdown(["Benchmark", "Case", "diffrecon", "Beside", "Ratio"], rows)) + "\n")
        if write:
            write_rows(name, table.split("\n", 2)[2])


if __name__ == "__main__":
    main()
