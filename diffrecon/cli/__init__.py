"""The command line. Commands import torch only when they run, so that help answers at once."""

import gc

import click

from diffrecon import __version__
from diffrecon.cli._benchmark import benchmark
from diffrecon.cli._compare import compare
from diffrecon.cli._demo import demo
from diffrecon.cli._info import info
from diffrecon.cli._reconstruct import reconstruct
from diffrecon.cli._shell import Program
from diffrecon.cli._simulate import simulate
from diffrecon.cli._train import train

__all__ = ["main"]

_YOUNG = 100_000  # new objects between two collections
_COMMANDS = [demo, info, simulate, reconstruct, compare, train, benchmark]


@click.group(cls=Program, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="diffrecon")
def main() -> None:
    """Differentiable tomographic reconstruction. Lengths are in mm and angles in degrees.

    \b
    Examples:
      diffrecon demo
      diffrecon info scan.h5
      diffrecon reconstruct scan.h5 -o image.nii.gz
    """
    # Importing torch makes a million lasting objects. Searching them for garbage would take a fifth of a small job.
    gc.set_threshold(_YOUNG)
