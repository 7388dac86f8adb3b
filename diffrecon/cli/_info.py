"""``diffrecon info``."""

from pathlib import Path
from typing import Any

import click

from diffrecon.cli._options import scan_options
from diffrecon.cli._shell import PATH, json_option, report


def _lines(facts: dict[str, Any]) -> str:
    width = max(map(len, facts)) + 2
    rows = ((key, value if isinstance(value, list) else [value]) for key, value in facts.items() if value is not None)
    return "\n".join(f"{'' if k else key:{width}}{item}" for key, items in rows for k, item in enumerate(items))


@click.command()
@click.argument("path", metavar="[FILE]", type=PATH, required=False)
@click.option(
    "--as",
    "kind",
    type=click.Choice(["scan", "image"]),
    help="What a plain array is. By default, a square one is an image.",
)
@scan_options
@json_option
def info(path: Path | None, kind: str | None, as_json: bool, **flags: Any) -> None:
    """Describe a scan, an image or a model; or without one, this installation and its back ends.

    \b
    Examples:
      diffrecon info
      diffrecon info scan.nxs --json
      diffrecon info pet-small
    """
    from diffrecon.cli import _describe

    facts = _describe.installation() if path is None else _describe.file(path, kind, flags)
    report(facts, _lines(facts), as_json)
