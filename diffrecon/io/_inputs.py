"""The files that reading a scan or an image draws on, so that no output replaces one."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from diffrecon.io._files import is_dicom
from diffrecon.io._interfile import Header, is_interfile
from diffrecon.io.images.pictures import TIFF

_read: set[tuple[int, ...]] = set()  # the files that this process has read as scans, or as their maps and guides


def _identity(path: Path) -> tuple[int, ...]:
    return (status := path.stat()).st_dev, status.st_ino, status.st_mtime_ns


def remember_input(path: Path) -> None:
    _read.update(_identity(file) for file in _files_of(path) if file.exists())


def check_no_input(output: Path) -> None:
    if output.exists() and _identity(output) in _read:
        raise FileExistsError(f"{output} was read as a scan, a map or a guide, so write to another file")


def check_not_read(output: Path, inputs: Iterable[Any]) -> None:
    """Inputs that name no file or folder are passed over. Links and other spellings of a path count as the path."""
    for given in (Path(given) for given in inputs if isinstance(given, (str, Path)) and Path(given).exists()):
        if output.suffix.lower() in TIFF and output.parent.exists() and given.samefile(output.parent):
            raise FileExistsError(f"{output} lies in {given}, which is an input; write to another folder")
        if output.exists() and any(file.exists() and file.samefile(output) for file in _files_of(given)):
            raise FileExistsError(f"{output} is an input, as or through {given}; write to another file")


def _files_of(path: Path) -> Iterator[Path]:
    import h5py

    yield path
    if path.suffix.lower() in (".log", ".xtekct"):  # whose projections lie beside it
        yield from _files_of(path.parent)
    elif path.suffix == ".cfl" or (path.suffix == ".hdr" and path.with_suffix(".cfl").is_file()):
        yield from (path.with_suffix(ending) for ending in (".cfl", ".hdr"))
    elif path.is_dir():
        yield from (file for file in path.rglob("*") if file.suffix.lower() in TIFF or is_dicom(file))
    elif is_interfile(path):
        yield Header(path).data_file()
    elif h5py.is_hdf5(path):
        with h5py.File(path) as file:
            names: list[str] = []
            file.visititems_links(lambda name, link: names.extend(_linked(file, name, link)))
        yield from (path.parent / name for name in names)


def _linked(file: Any, name: str, link: Any) -> list[str]:
    """The other files that hold an entry's values."""
    if hasattr(link, "filename"):
        return [link.filename]
    return (
        [source.file_name for source in node.virtual_sources()]
        if getattr(node := file.get(name), "is_virtual", False)
        else []
    )
