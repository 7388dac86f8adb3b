"""What every experiment shares: its result, and the command that runs it."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import click

from experiments.report import copy_picture, markdown, update_docs


@dataclass
class Result:
    """A table for the docs, the numbers behind it, and a figure."""

    header: list[str]
    rows: list[list[Any]]
    figure: Any
    numbers: dict[str, Any] = field(default_factory=dict)


def save(result: Result, name: str, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    result.figure.savefig(folder / f"{name}.png", dpi=100)
    table = [dict(zip(result.header, row)) for row in result.rows]
    (folder / f"{name}.json").write_text(json.dumps({"table": table, **result.numbers}, indent=1, ensure_ascii=False))


def main(run: Callable[[bool], Result], page: str | None = "results.md", shows_figure: bool = True) -> None:
    """Without a ``page``, only the figure goes into the docs."""
    name = Path(sys.argv[0]).stem

    @click.command(help=sys.modules[run.__module__].__doc__)
    @click.option("--small", is_flag=True, help="A quick run at a small size.")
    @click.option("--output", type=click.Path(path_type=Path), default="results", show_default=True)
    @click.option("--write", is_flag=True, help="Put the table and the figure into the docs.")
    def command(small: bool, output: Path, write: bool) -> None:
        if small and write:
            raise click.UsageError("the docs take full runs only; drop --small")
        result = run(small)
        save(result, name, output)
        click.echo(table := markdown(result.header, result.rows))
        if write and shows_figure:
            copy_picture(output / f"{name}.png", name)
            table += f"\n\n![{name.replace('_', ' ')}](images/{name}.png)"
        if write and page is not None:
            update_docs(page, {name: table})

    command()
