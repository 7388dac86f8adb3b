"""Interfile headers and their binary data (Todd-Pokropek et al., Nucl. Med. Commun. 13, 673, 1992)."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np
import torch
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Frames
from diffrecon.io._files import check_size
from diffrecon.io._nuclides import half_life_of
from diffrecon.io._text import decode, parse_number, plain_key, read_text

_NUCLIDES = ("radionuclide name", "isotope name")
_HALF_LIVES = ("radionuclide halflife (sec)", "isotope gamma halflife (sec)")
_SLOPES = ("NUD/rescale slope", "data rescale slope", "quantification units")
_INTERCEPTS = ("NUD/rescale intercept", "data rescale offset")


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
        self.remarks: dict[str, str] = {}  # keys behind ";#", where SIMIND puts its own
        for line in re.sub(r"\\[ \t]*\n", "", read_text(path)).split("\n"):
            key, separator, value = line.partition(":=")
            if separator and key.lstrip().startswith(";#"):
                self.remarks.setdefault(plain_key(key.lstrip(" ;#")), value.strip())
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
        name = re.sub(r"""^(["'])(.*)\1$""", r"\2", self.text("name of data file"))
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

    def _dtype(self) -> np.dtype:
        kinds = {"float": "f4", "shortfloat": "f4", "longfloat": "f8", "signedinteger": "i2", "unsignedinteger": "u2"}
        if (kind := kinds.get(self.word("number format") or "unsignedinteger")) is None:
            raise ValueError(f"'number format' must be a float or an integer, got {self.text('number format')!r}")
        size = self.count("number of bytes per pixel", int(kind[1]))
        if size not in ((4, 8) if kind[0] == "f" else (1, 2, 4, 8)):
            raise ValueError(f"'number of bytes per pixel' does not suit the number format, got {size}")
        for key in ("data compression", "data encode", "compression"):
            if self.word(key) not in ("", "none", "off"):
                raise ValueError(f"its data are packed ('{key}' is {self.text(key)!r}); have them written out plainly")
        order = "<" if self.word("imagedata byte order").startswith("little") else ">"
        return np.dtype(f"{order}{kind[0]}{size}")

    def read(self, shape: Sequence[int], notes: list[str], parts: int = 1) -> Tensor:
        """``(parts, *shape)`` in float32, scaled as the header says. Parts, such as time frames, have own offsets."""
        dtype, file, count = self._dtype(), self.data_file(), int(np.prod(shape, dtype=object))
        length, present = count * dtype.itemsize, file.stat().st_size
        if present < (needed := self.offset() + length) or present < (needed := parts * length):
            raise ValueError(f"{file.name} is shorter than its header says: expected {needed:,} bytes, got {present:,}")
        check_size(file.name, (parts, *shape))
        data, start = torch.empty(parts, *shape, dtype=torch.float32, device="cpu"), self.offset()
        for part in range(parts):
            start = self.count(f"data offset in bytes[{part + 1}]", start, 0)
            if present < start + length:
                raise ValueError(f"{file.name} ends before part {part + 1} of the {parts} that its header lists")
            values = as_tensor(file.name, np.fromfile(file, dtype, count, offset=start)).view(*shape)
            data[part], start = self._scaled(values.float(), part + 1), start + length
        if present - start >= length / 100:
            notes.append(
                f"left out the last {present - start:,} bytes of {file.name}, which the header does not describe"
            )
        return data

    def _scaled(self, values: Tensor, part: int) -> Tensor:
        """Writers name one and the same factor in several ways, so only one of them is applied."""
        key = next((k for k in (f"image scaling factor[{part}]", "image scaling factor") if k in self), None)
        factors = [1.0] if key is None or (part > 1 and plain_key(key) not in self.values) else self.numbers(key)
        if len(factors) not in (1, len(values)):
            raise ValueError(f"'{key}' must hold one number or {len(values)}, one for each plane, got {len(factors)}")
        if set(factors) == {1.0}:
            slopes = (parse_number(self.text(key, "")) for key in _SLOPES)
            factors = [next(filter(None, slopes), 1.0)]
        intercept = next((self.number(key) for key in _INTERCEPTS if key in self), 0.0)
        return values * values.new_tensor(factors).view(-1, *(1,) * (values.ndim - 1)) + intercept

    def frame_count(self, notes: list[str]) -> int:
        if (count := self.count("number of time frames", 1, 0)) > 1:
            notes.append(f"the leading axis counts {count} time frames")
        return max(count, 1)

    def frames(self) -> Frames | None:
        """The times of several frames, if the header gives each one's duration."""
        numbers = range(1, self.count("number of time frames", 1, 0) + 1)
        durations = [self.number(f"image duration (sec)[{k}]", 0.0) for k in numbers]
        if len(numbers) < 2 or not all(durations):
            return None
        keys = [f"image relative start time (sec)[{k}]" for k in numbers]
        starts = [self.number(key) for key in keys] if all(key in self for key in keys) else None
        return Frames(durations, starts, None if self.is_decay_corrected() else self.half_life())

    def half_life(self) -> float | None:
        """As stated, or else that of the nuclide which is named. STIR writes -1 for what it does not know."""
        stated = (parse_number(self.text(key, "")) for key in _HALF_LIVES)
        named = (half_life_of(self.text(key, "")) for key in _NUCLIDES)
        return next((value for value in (*stated, *named) if value is not None and value > 0), None)

    def is_decay_corrected(self) -> bool:
        return self.word("decay corrected") in ("y", "yes") or "decay" in self.word("applied corrections")
