"""Interfile headers and their binary data (Todd-Pokropek et al., Nucl. Med. Commun. 13, 673, 1992)."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.io._files import check_size
from diffrecon.io._text import decode, parse_number, plain_key, read_text


def is_interfile(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return re.search(r"(?im)^[ \t!]*interfile[ \t]*:[ \t]*=", decode(file.read(4096))) is not None


class Header:
    """Keys are matched without regard to letter case, spacing or a leading ``!`` or ``%``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values: dict[str, list[str]] = {}
        for line in re.sub(r"\\[ \t]*\n", "", read_text(path)).split("\n"):
            key, separator, value = line.partition(":=")
            if separator and ";" not in key and not key.lstrip().startswith("#"):
                # A semicolon starts a comment, except between the items of a list.
                value = re.split(r"(?<=\})|\s#" if value.lstrip().startswith("{") else r";|\s#", value)[0].strip()
                if value:
                    self.values.setdefault(plain_key(key), []).append(value)

    def __contains__(self, key: str) -> bool:
        return self._find(key) is not None

    def _find(self, key: str) -> str | None:
        values = self.values.get(plain_key(key), self.values.get(plain_key(key) + "[1]"))
        return values[0] if values else None

    def every(self, key: str) -> list[float]:
        """The numbers of a key that is repeated, as for each detector head."""
        return [self._parse(key, text)[0] for text in self.values.get(plain_key(key), [])]

    def text(self, key: str, default: str | None = None) -> str:
        if (value := self._find(key) or default) is None:
            raise ValueError(f"the header must give '{key}'")
        return value

    def word(self, key: str) -> str:
        """The value without case or spacing; empty if there is none."""
        return plain_key(self.text(key, ""))

    def numbers(self, key: str) -> list[float]:
        return self._parse(key, self.text(key))

    @staticmethod
    def _parse(key: str, text: str) -> list[float]:
        items = re.split(";" if ";" in text else ",", text.strip("{} ")) if text.startswith("{") else [text]
        values = [parse_number(item) for item in items]
        if None in values:
            raise ValueError(f"'{key}' must be a number, got {text!r}")
        return [value for value in values if value is not None]

    def number(self, key: str, default: float | None = None) -> float:
        return default if default is not None and key not in self else self.numbers(key)[0]

    def counts(self, key: str, minimum: int = 1) -> list[int]:
        if any(value < minimum or value % 1 for value in self.numbers(key)):
            raise ValueError(f"'{key}' must be a whole number of at least {minimum}, got {self.text(key)!r}")
        return [int(value) for value in self.numbers(key)]

    def count(self, key: str, default: int | None = None, minimum: int = 1) -> int:
        return default if default is not None and key not in self else self.counts(key, minimum)[0]

    def data_file(self) -> Path:
        """The named file, whatever its separators and letter case, or else one of its name beside the header."""
        name = self.text("name of data file").strip("\"'")
        parts = PureWindowsPath(name).parts
        if (self.path.parent / name).is_file():
            return self.path.parent / name
        for route in (parts, parts[-1:]):
            found = self.path.parent
            for part in route:
                siblings = sorted(found.iterdir()) if found.is_dir() and not (found / part).exists() else []
                found = next((s for s in siblings if s.name.lower() == part.lower()), found / part)
            if found.is_file():
                return found
        raise ValueError(f"its data file {name!r} is not in {self.path.parent}")

    def offset(self) -> int:
        return self.count("data offset in bytes", 2048 * self.count("data starting block", 0, 0), 0)

    def read(self, shape: Sequence[int]) -> Tensor:
        """The binary data as float32, scaled as the header says."""
        kinds = {"float": "f4", "shortfloat": "f4", "longfloat": "f8", "signedinteger": "i2", "unsignedinteger": "u2"}
        if (kind := kinds.get(self.word("number format") or "unsignedinteger")) is None:
            raise ValueError(f"'number format' must be a float or an integer, got {self.text('number format')!r}")
        size = self.count("number of bytes per pixel", int(kind[1]))
        if size not in ((4, 8) if kind[0] == "f" else (1, 2, 4, 8)):
            raise ValueError(f"'number of bytes per pixel' does not suit the number format, got {size}")
        order = "<" if self.word("imagedata byte order").startswith("little") else ">"
        file, count = self.data_file(), int(np.prod(shape, dtype=object))
        if (present := file.stat().st_size) < (needed := self.offset() + count * size):
            raise ValueError(f"{file.name} is shorter than its header says: expected {needed:,} bytes, got {present:,}")
        check_size(file.name, shape)
        data = as_tensor(file.name, np.fromfile(file, f"{order}{kind[0]}{size}", count, offset=self.offset()))
        return data.float().view(*shape) * self.number("image scaling factor", 1.0)
