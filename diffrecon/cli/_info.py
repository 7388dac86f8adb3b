"""``diffrecon info``."""

import platform
from pathlib import Path
from typing import Any

import click

from diffrecon.cli._options import scan_options
from diffrecon.cli._shell import PATH, choose_device, json_option, report, shows_progress, table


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
@click.option("--check", is_flag=True, help="Compare every kernel with its reference, and time it.")
@click.option("--device", help="Where to check, such as cpu or cuda:1. By default, a GPU if there is one.")
@scan_options
@json_option
def info(path: Path | None, kind: str | None, check: bool, device: str | None, as_json: bool, **flags: Any) -> None:
    """Describe a scan, an image or a model; or without one, this installation and its back ends.

    \b
    Examples:
      diffrecon info
      diffrecon info --check
      diffrecon info scan.nxs --json
      diffrecon info pet-small
    """
    from diffrecon.cli import _describe

    if check and path is not None:
        raise ValueError(f"--check tests this installation and takes no file, got {path}; leave one of them out")
    if device is not None and not check:
        raise ValueError("--device says where --check runs; add --check")
    facts = _describe.installation() if path is None else _describe.file(path, kind, flags)
    if check:
        _check_kernels(facts, device, as_json)
    else:
        report(facts, _lines(facts), as_json)


def _check_kernels(installation: dict[str, Any], name: str | None, as_json: bool) -> None:
    import torch
    from tqdm import tqdm

    from diffrecon.cli import _check

    device = choose_device(name or str(torch.accelerator.current_accelerator(check_available=True) or "cpu"))
    facts = {key: installation[key] for key in ("diffrecon", "back ends", "devices")}
    facts |= {"system": f"{platform.platform()}, Python {platform.python_version()}", "checked on": str(device)}
    lines = [_check.check(case, device) for case in tqdm(_check.CASES, "kernels", disable=not shows_progress())]
    failures = [f"{line['kernel']}: {line['result']}" for line in lines if line["result"] != "ok"]
    brief = [line | {"result": line["result"].split()[0]} for line in lines]
    report(facts | {"kernels": lines}, "\n\n".join([_lines(facts), table(brief), *failures]), as_json)
    if failures:
        raise click.ClickException(f"{len(failures)} of {len(lines)} checks failed; please send us this report")
