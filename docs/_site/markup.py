"""An extension of Markdown for the site: formulas become MathML, and public names links to the reference."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

REFERENCE = Path(__file__).resolve().parents[1] / "reference"
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_LINKS_AND_HEADINGS = r"<a\b.*?</a>|<autoref\b.*?</autoref>|<h\d.*?</h\d>"
_NAME = re.compile(_LINKS_AND_HEADINGS + r"|(?<!SciPy )<code>([A-Za-z][\w.]*)(?:\([^<]*)?</code>", re.DOTALL)
_ENTRIES = [name for page in REFERENCE.glob("*.md") for name in re.findall(r"::: (diffrecon\S+)", page.read_text())]
_CLASSES = {short: name for name in _ENTRIES if (short := name.rpartition(".")[2])[0].isupper()}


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


class _Finish(Postprocessor):
    def run(self, text: str) -> str:
        return _NAME.sub(_linked, _FORMULA.sub(_as_mathml, text))


class Markup(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Finish(md), "diffrecon", 0)  # last, when all raw HTML is back in the page
