"""Run the manual's recipes, and put what each prints and draws into its page."""

import contextlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import click

from experiments.report import DOCS, copy_picture, update_docs

RECIPES = {page.stem: page for page in sorted(DOCS.glob("recipes/*.md")) if page.stem != "index"}


def code_of(name: str, small: bool) -> str:
    """A comment ``<!-- small: size = 24 -->`` on the page gives the line that a small run takes for its sizes."""
    text = RECIPES[name].read_text()
    (code,) = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    ((line, names),) = re.findall(r"<!-- small: ((.*) = .*) -->", text)
    (own,) = re.findall(rf"^{names} = .*", code, re.MULTILINE)
    return code.replace(own, line) if small else code


def run_script(name: str, small: bool) -> str:
    """In the working folder, as the page says to start it. Returns what it printed."""
    launch = re.search(r"^torchrun (.*) \S+\.py$", RECIPES[name].read_text(), re.MULTILINE)
    launcher = ["-m", "torch.distributed.run", *launch[1].split()] if launch else []
    Path("recipe.py").write_text(code_of(name, small))
    command = [sys.executable, *launcher, "recipe.py"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(RECIPES)))
def main(names: tuple[str, ...]) -> None:
    for name in names or RECIPES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            # Lightning draws its summary and its bars on standard output, before the recipe's own lines.
            printed = re.split(r".*[━┏└│█].*\n", run_script(name, small=False))[-1].strip()
            copy_picture(Path(f"{name}.png"), f"recipe-{name}")
        click.echo(printed)
        result = f"```text\n{printed}\n```\n\n![The recipe's picture](../images/recipe-{name}.png)"
        update_docs(f"recipes/{name}.md", {"result": result})


if __name__ == "__main__":
    main()
