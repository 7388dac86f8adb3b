"""Text as people save it: with any line ends, separators and titles, and with decimal commas."""

import csv
import math
import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

_LARGEST = 1 << 28


def decode(raw: bytes) -> str:
    """UTF-8, or what a byte-order mark names. Other bytes, such as a title's accents in Latin-1, are replaced."""
    import webencodings

    text, _ = webencodings.decode(raw, "utf-8")
    return re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")


def read_text(path: Path) -> str:
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"it is too large for a text file; the limit is {_LARGEST >> 20} MiB")
    return decode(path.read_bytes())


def parse_number(text: str) -> float | None:
    """A finite number with a decimal point or comma, or None."""
    text = text.strip().strip("\"'").strip().replace(",", ".")
    if not re.fullmatch(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?", text):
        return None
    return value if math.isfinite(value := float(text)) else None


def plain_key(key: object) -> str:
    """A key without its letter case, spacing and decoration."""
    return re.sub(r"[\s_!%-]", "", str(key)).lower()


def _split(line: str, separator: str) -> list[str]:
    return line.split() if separator == " " else next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _cells(line: str, separator: str) -> list[str]:
    cells = _split(line, separator)
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def read_table(text: str, notes: list[str] | None = None) -> NDArray[np.float64]:
    """Rows of numbers, apart by commas, semicolons, tabs or spaces. Titles, comments and empty rows are passed over."""
    if "\0" in text.rstrip("\0"):
        raise ValueError("it holds zero bytes, as UTF-32 or UTF-16 without a byte-order mark does; save it as UTF-8")
    # A spreadsheet's errors, such as #DIV/0!, are no comments.
    lines = [
        (k, re.split(r"#(?![A-Z/0]+[!?]|N/A)", line)[0].strip(" "))
        for k, line in enumerate(text.rstrip("\0").split("\n"), 1)
    ]
    lines = [(k, line) for k, line in lines if line.strip(" \t,;|\"'\x1a")]
    last = lines[-1][1] if lines else ""
    commas = "," in last and not re.search(r"\d,\d+ +[-+]?\d", last)  # as opposed to decimal commas between spaces
    separator = next((mark for mark in ";\t|" if mark in last), "," if commas else " ")
    rows: list[list[float]] = []
    width = len(_cells(last, separator))
    for k, line in lines:
        cells = _cells(line, separator)
        numbers = [parse_number(cell) for cell in cells]
        wrong = [cell.strip() for cell, number in zip(cells, numbers) if number is None]
        # A full row that is mostly numbers is damaged, and passing over it would lose a view unnoticed.
        if not rows and (2 * len(wrong) > len(cells) or (len(cells) != width and _is_title(line))):
            continue
        if wrong:
            raise ValueError(f"line {k} must hold only finite numbers, got {wrong[0]!r}")
        if rows and len(cells) != len(rows[0]):
            raise ValueError(f"line {k} must hold {len(rows[0])} numbers like those before it, got {len(cells)}")
        rows.append([number for number in numbers if number is not None])
    if not rows:
        raise ValueError("it holds no rows of numbers")
    if notes is not None and len(_split(last, separator)) > width:
        notes.append(f"left out an empty last column, so each row has {width} values")
    return np.array(rows)


def _is_title(line: str) -> bool:
    return bool(re.match(r"[\s\"']*(?!nan|inf|null|n/?a\b)[^\W\d_]{2}", line, re.IGNORECASE))
