"""Text as people save it: in any common encoding, with any line ends, and with decimal commas."""

import codecs
import math
import re
from pathlib import Path

_LARGEST = 1 << 28


def decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = raw.decode("utf-32", "replace")
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = raw.decode("utf-16", "replace")
    elif max(zeros := [raw[k:200:2].count(0) for k in (0, 1)]) > len(raw[:200]) / 4 > 4 * min(zeros):
        text = raw.decode("utf-16-be" if zeros[0] > zeros[1] else "utf-16-le", "replace")
    else:
        try:
            text = raw.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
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
