"""How commands report, fail and treat their output files."""

import os
import warnings
from pathlib import Path
from typing import Any

import click

force_option = click.option("--force", is_flag=True, help="Overwrite the output if it exists.")


def say(message: object) -> None:
    click.echo(" ".join(str(message).split()), err=True)


class Program(click.Group):
    """Turns bad input into one line and a non-zero exit, and warnings into one line each."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
            try:
                return super().invoke(ctx)
            except click.exceptions.NoArgsIsHelpError:
                raise
            except click.UsageError as error:
                raise click.UsageError(" ".join(error.format_message().split())) from None
            except (ValueError, OSError, MemoryError, FloatingPointError) as error:
                if os.environ.get("DIFFRECON_TRACEBACK"):
                    raise
                raise click.ClickException(" ".join(str(error).split()) or type(error).__name__) from None


def check_output(path: Path, force: bool) -> None:
    """Fail before the work, not after it."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give a file name")
    if path.exists() and not force:
        raise FileExistsError(f"{path} exists; pass --force to overwrite it")


def table(header: list[str], rows: list[list[str]]) -> str:
    widths = [max(len(row[k]) for row in (header, *rows)) for k in range(len(header))]
    lines = [[row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in (header, *rows)]
    return "\n".join("  ".join(line) for line in lines)
