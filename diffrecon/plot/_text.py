"""Names in figures. They stay text, where matplotlib would take some for a formula or for a hidden label."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from matplotlib.text import Text

_NO_GLYPH = ("Cc", "Cs", "Cn")  # control codes, a file name's undecodable bytes, and unassigned codes


def _visible(character: str) -> str:
    escaped = character != "\n" and unicodedata.category(character) in _NO_GLYPH
    return character.encode("unicode_escape").decode() if escaped else character


def _write(text: Text, name: object) -> None:
    text.set(text="".join(map(_visible, str(name))), parse_math=False, usetex=False)


def set_title(panel: Any, name: object) -> None:
    _write(panel.set_title("", fontsize=10), name)


def set_legend(panel: Any, lines: Sequence[Any], names: Sequence[object]) -> None:
    """If any line has a name."""
    if any(map(str, names)):
        for text, name in zip(panel.legend(lines, [""] * len(lines)).get_texts(), names):
            _write(text, name)
