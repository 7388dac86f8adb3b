"""Tables for the terminal and the docs."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in line) + " |" for line in lines
    )


def copy_picture(path: Path, name: str) -> None:
    """Into the docs, with few colours, which keeps the repository small."""
    Image.open(path).convert("RGB").quantize(128).save(DOCS / "images" / f"{name}.png", optimize=True)


def update_docs(page: str, sections: dict[str, str]) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` in a page of the docs."""
    text = (DOCS / page).read_text()
    for name, content in sections.items():
        if not (found := re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.DOTALL)):
            raise ValueError(f"docs/{page} has no <!-- {name} --> marker")
        text = f"{text[: found.start(1)]}{content}\n{text[found.end(1) :]}"
    (DOCS / page).write_text(text)
