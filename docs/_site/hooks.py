"""What MkDocs needs to build the site from pages that are written to be read in the repository."""

import html
import os
import re
from pathlib import Path

import click
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from diffrecon.cli import main

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
#: Files outside docs/ that the pages link to, with their places on the site.
OUTSIDE = {ROOT / "README.md": "index.md"} | {ROOT / name: name.lower() for name in ("CONTRIBUTING.md", "CHANGELOG.md")}
OUTSIDE |= {
    path: f"downloads/{path.name}"
    for pattern in ("notebooks/*.ipynb", "diffrecon/learning/recipes/*.yaml")
    for path in ROOT.glob(pattern)
}
_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_NAME = re.compile(r"<a\b.*?</a>|<h\d.*?</h\d>|(?<!SciPy )<code>([A-Za-z][\w.]*)(?:\([^<]*)?</code>", re.DOTALL)
_ENTRIES = [
    name for page in DOCS.glob("reference/*.md") for name in re.findall(r"::: (diffrecon\S+)", page.read_text())
]
_CLASSES = {short: name for name in _ENTRIES if (short := name.rpartition(".")[2])[0].isupper()}


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path, place in OUTSIDE.items():
        files.append(File.generated(config, place, abs_src_path=str(path)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn each link from a path in the repository into one on the site."""

    def moved(link: re.Match[str]) -> str:
        target = (Path(page.file.abs_src_path).parent / link[0]).resolve()
        place = DOCS / OUTSIDE[target] if target in OUTSIDE else target
        return Path(os.path.relpath(place, (DOCS / page.file.src_uri).parent)).as_posix()

    if page.file.src_uri == "reference/commands.md":
        markdown += "".join(map(_help_section, main.commands))
    return _LINK.sub(moved, markdown)


def _help_section(name: str) -> str:
    command = main.commands[name]
    context = click.Context(command, info_name=f"diffrecon {name}", terminal_width=110)
    return f"\n## {name}\n\n```text\n{command.get_help(context)}\n```\n"


def on_page_content(content: str, **_: object) -> str:
    return _NAME.sub(_linked, _FORMULA.sub(_as_mathml, content))


def _as_mathml(formula: re.Match[str]) -> str:
    """Browsers draw MathML by themselves, so the site needs no script for it."""
    tag, source = formula.groups()
    spaced = re.sub(r"\\(sin|cos)\b", r"\\,\g<0>\\,", html.unescape(source))  # as TeX does by itself
    mathml = convert(spaced, display="block" if tag == "div" else "inline")
    return f'<{tag} class="formula">{mathml}</{tag}>'


def _linked(code: re.Match[str]) -> str:
    """A public name in code type becomes a link to the reference, unless it is in a link or a heading already."""
    first, dot, rest = (code[1] or "").partition(".")
    if (owner := "diffrecon" if first == "dr" else _CLASSES.get(first)) is None:
        return code[0]
    return f'<autoref identifier="{owner}{dot}{rest}" optional>{code[0]}</autoref>'
