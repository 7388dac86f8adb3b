"""What the folders of laboratory scanners share: settings in an INI file, and numbered TIFF files beside it."""

import configparser
import re
from collections.abc import Sequence
from pathlib import Path

from diffrecon.io._files import natural_order
from diffrecon.io._text import parse_number, plain_key, read_text
from diffrecon.io.ct.projections import Stack
from diffrecon.io.ct.tiff_frames import series
from diffrecon.io.images.pictures import TIFF

_LARGEST = 1 << 20  # bytes; a scanner's settings take a few thousand


def _key(name: str) -> str:
    """Models differ in a key's case, its padding and how they spell its unit."""
    return plain_key(re.sub(r"\(.*\)", "", name))


class Settings:
    """One section of such a file. It is empty if the file has none of that name."""

    def __init__(self, path: Path, section: str) -> None:
        self.path, self.section = path, section
        text = read_text(path) if path.stat().st_size <= _LARGEST else ""
        lines = [line.strip() for line in text.split("\n") if re.match(r"\s*(\[[^\]]+\]|[^=\s][^=]*=)", line)]
        parser = configparser.ConfigParser(strict=False, interpolation=None, delimiters=["="])
        parser.read_string("\n".join(["[before any section]", *lines]))
        own = [parser[name] for name in parser.sections() if _key(name) == _key(section)]
        self.values = {_key(name): value for part in own for name, value in part.items()}

    def text(self, name: str, default: str = "") -> str:
        return self.values.get(_key(name), default)

    def number(self, name: str, default: float | None = None) -> float:
        if (number := parse_number(text := self.text(name))) is not None:
            return number
        if text or default is None:
            got = f"{text!r}" if text else "none"
            raise ValueError(f"{self.path.name} must give a number for {name} in [{self.section}], got {got}")
        return default


def settings_in(path: Path, ending: str, section: str, naming: Sequence[str]) -> Settings | None:
    """Those of this file, or of the one scan in this folder. The first key of ``naming`` that it has names a scan."""
    files = natural_order(path.iterdir()) if path.is_dir() else [path]
    if not any(file.suffix.lower() in (ending, *TIFF) for file in files):
        files = natural_order(path.glob("*/*"))
    found = [Settings(file, section) for file in files if file.suffix.lower() == ending and file.is_file()]
    # A reconstruction program leaves a copy with a longer name.
    found = sorted((own for own in found if own.values), key=lambda own: -len(own.path.name))
    scans = {(own.path.parent, next(filter(None, map(own.text, naming)), "")): own for own in found}
    if len(scans) > 1:
        listed = ", ".join(sorted(str(own.path.relative_to(path)) for own in scans.values()))
        raise ValueError(f"it holds several scans ({listed}); name the file of the one that is meant")
    return next(iter(scans.values()), None)


def numbered(folder: Path, prefix: str) -> dict[int, Path]:
    """The TIFF files that are named by the prefix and a number. What could not be decoded matches any letters."""
    pattern = re.escape(prefix)
    if "\N{REPLACEMENT CHARACTER}" in prefix:
        pattern = re.sub(r"[^ -~]+", ".+?", pattern)
    matches = ((re.fullmatch(rf"(?i){pattern}([0-9]+)\.tiff?", path.name), path) for path in folder.iterdir())
    return {int(match[1]): path for match, path in matches if match}


def frames_of(files: dict[int, Path], numbers: range, prefix: str, shape: tuple[float, float]) -> Stack:
    """``shape`` is the stated one, with zero for a size that is not stated."""
    if (lost := next((number for number in numbers if number not in files), None)) is not None or not numbers:
        present = sum(number in numbers for number in files)
        raise ValueError(f"it has {present} of its {len(numbers)} projections, and lacks {prefix!r} number {lost}")
    frames = series([files[number] for number in numbers])
    assert frames is not None
    if any(stated not in (0, size) for stated, size in zip(shape, frames.shape[1:])):
        raise ValueError(f"its frames must have the stated {shape[0]:g} × {shape[1]:g} pixels, got {frames.shape[1:]}")
    return frames
