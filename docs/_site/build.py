"""Build the site from pages that are written to be read in the repository: ``python docs/_site/build.py FOLDER``."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import click

from diffrecon.cli import main

HERE = Path(__file__).resolve().parent
DOCS, ROOT = HERE.parent, HERE.parents[1]
#: Files outside docs/ that the pages link to, with their places on the site.
OUTSIDE = {ROOT / "README.md": "index.md"} | {ROOT / name: name.lower() for name in ("CONTRIBUTING.md", "CHANGELOG.md")}
OUTSIDE |= {
    path: f"downloads/{path.name}"
    for pattern in ("notebooks/*.ipynb", "diffrecon/learning/recipes/*.yaml")
    for path in ROOT.glob(pattern)
}
_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")


def _with_moved_links(page: Path, place: Path) -> str:
    """Turn each link from a path in the repository into one on the site."""

    def moved(link: re.Match[str]) -> str:
        target = (page.parent / link[0]).resolve()
        target = DOCS / OUTSIDE[target] if target in OUTSIDE else target
        return Path(os.path.relpath(target, (DOCS / place).parent)).as_posix()

    return _LINK.sub(moved, page.read_text(encoding="utf-8"))


def _help_section(name: str) -> str:
    command = main.commands[name]
    context = click.Context(command, info_name=f"diffrecon {name}", terminal_width=110)
    return f"\n## {name}\n\n```text\n{command.get_help(context)}\n```\n"


def _gather(folder: Path) -> None:
    inside = {path: path.relative_to(DOCS) for ending in ("md", "png", "css") for path in DOCS.rglob(f"*.{ending}")}
    navigation = re.findall(r"[\w/-]+\.md", (HERE / "site.yml").read_text())
    for path, place in (inside | OUTSIDE).items():
        (folder / place).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".md":
            if Path(place).as_posix() not in navigation:
                sys.exit(f"{place} is not in the navigation of docs/_site/site.yml")
            (folder / place).write_text(_with_moved_links(path, Path(place)), encoding="utf-8")
        else:
            shutil.copy(path, folder / place)
    with (folder / "reference/commands.md").open("a", encoding="utf-8") as page:
        page.writelines(map(_help_section, main.commands))


if __name__ == "__main__":
    (site,) = sys.argv[1:]
    with tempfile.TemporaryDirectory() as scratch:
        _gather(Path(scratch, "docs"))
        shutil.copy(HERE / "site.yml", Path(scratch, "mkdocs.yml"))
        environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(HERE), str(ROOT)])}
        command = [sys.executable, "-m", "zensical", "build", "--strict"]
        subprocess.run(command, cwd=scratch, env=environment, check=True)
        shutil.copytree(Path(scratch, "site"), site, dirs_exist_ok=True)
