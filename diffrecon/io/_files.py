"""Guards that all readers and writers share."""

import contextlib
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from diffrecon import _checks

PathLike = str | os.PathLike[str]


class FileFormatError(ValueError):
    """A file cannot be read. The message names it."""


def existing(path: PathLike) -> Path:
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder")
    if path.is_file() and path.stat().st_size == 0:
        raise FileFormatError(f"{path}: the file is empty")
    return path


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in whatever goes wrong. File libraries raise all sorts of errors on broken input."""
    try:
        yield
    except (FileFormatError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        raise FileFormatError(f"{path}: cannot read it as {kind}: {error or type(error).__name__}") from error


def check_size(what: str, shape: Sequence[int], itemsize: int = 4) -> None:
    """Refuse an array beyond the limit before anything is allocated."""
    _checks.fits_memory(f"{what}, of shape {tuple(shape)},", math.prod(map(int, shape)) * itemsize)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name beside ``path``, which replaces it only if the block ends well."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
    temporary = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # or a power cut could leave the new name on an empty file
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def natural_order(paths: Iterable[Path]) -> list[Path]:
    """Sorted with numbers by value, so that 2 comes before 10. Hidden files are left out."""
    visible = (path for path in paths if not path.name.startswith("."))
    return sorted(
        visible, key=lambda p: [int(s) if k % 2 else s for k, s in enumerate(re.split(r"([0-9]+)", str(p).lower()))]
    )


def is_dicom(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
