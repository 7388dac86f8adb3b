"""Our own HDF5 file. Arrays are data sets, and the rest is JSON in attributes."""

import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import torch
from torch import Tensor

import diffrecon
from diffrecon import _checks
from diffrecon._migrations import FORMAT_VERSION, check_version, scan_was_sized, was_sized
from diffrecon._tensors import as_tensor
from diffrecon.geometry import OWN_KINDS, Frames, checked_rays, plain
from diffrecon.io._geometry import build_geometry, build_grid, describe_geometry
from diffrecon.io._hdf5 import values
from diffrecon.io._mapped import places
from diffrecon.io._stamp import checksum, unit_and_notes
from diffrecon.operators import from_outside
from diffrecon.scans import Exam, Image, Scan, known_of

_MAPS = ("attenuation", "normalization", "calibration", "field_map")
_ARRAYS = {Scan: ("data", "background", "blank", "weights", "place", *_MAPS), Image: ("data", "affine", "uncertainty")}
_PLAIN = {
    Scan: ("modality", "slice_spacing", "energy", "notes", "sized", "guesses", "randoms_only", "attenuated", "axes"),
    Image: ("unit", "notes", "sized", "solver"),
}
_CHECKED_VIEWS = 8  # of a user's geometry, whose rays may be too many to list


def is_native(file: h5py.File) -> bool:
    return "diffrecon_format" in file.attrs


class _Forbearing(io.FileIO):
    """A file that keeps a failed write to itself. After one, HDF5 can close neither the file nor its data sets."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextlib.contextmanager
def _created(path: Path) -> Iterator[h5py.File]:
    with _Forbearing(path, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def write_native(path: Path, item: Scan | Image) -> None:
    kind = Scan if isinstance(item, Scan) else Image
    with _created(path) as file:

        def store(tensor: Tensor) -> dict[str, str]:
            name = f"geometry/{len(file.get('geometry', ()))}"
            file[name] = tensor.numpy(force=True)
            return {"type": "Array", "name": name}

        details = {name: getattr(item, name) for name in _PLAIN[kind]}
        for name in ("grid", "shown"):
            if (grid := getattr(item, name, None)) is not None:
                details[name] = {"shape": grid.shape, "spacing": grid.spacing, "center": grid.center}
        if isinstance(item, Scan):
            details["geometry"] = describe_geometry(item.geometry, store)
            with _checks.tolerating(lambda message: None):  # the scan exists, so it has passed or is meant
                _check_rebuilt(item.geometry, _geometry(file, details["geometry"]))
        else:
            details["checksum"] = checksum(item.data.numpy(force=True))
        if item.exam is not None:
            details["exam"] = known_of(item.exam)
        if item.frames is not None:
            details["frames"] = {name: plain(value) for name, value in vars(item.frames).items()}
        arrays = {name: array for name in _ARRAYS[kind] if (array := getattr(item, name)) is not None}
        file.attrs.update(diffrecon_format=FORMAT_VERSION, kind=kind.__name__.lower())
        file.attrs["written_by"] = f"diffrecon {diffrecon.__version__}"
        file["details"] = json.dumps(details)
        for name, array in arrays.items():
            numbers = as_tensor(name, array).numpy(force=True)
            dataset = file.create_dataset(name, numbers.shape, numbers.dtype)
            for place in places(numbers.shape):
                dataset[place] = numbers[place]


def _check_rebuilt(geometry: Any, rebuilt: Any) -> None:
    """What the file holds must give the same scanner again."""
    name, same = type(geometry).__name__, rebuilt.shape == geometry.shape
    if name not in OWN_KINDS:
        if not same:
            raise ValueError(f"a subset of a {name}'s views cannot be saved; save the whole scan")
        return
    if same and from_outside(geometry, "rays"):
        views = slice(None, None, max(geometry.shape[0] // _CHECKED_VIEWS, 1))
        rays = [checked_rays(one.subset(views)) for one in (geometry, rebuilt)]
        same = all(torch.allclose(a, b, atol=1e-3) for a, b in zip(*rays))
    if not same:
        raise ValueError(
            f"the named arguments of {name} do not give its rays again, so it cannot be saved; name each argument of "
            "its __init__, without **options, and keep it as an attribute"
        )


def _geometry(file: h5py.File, entry: Any) -> Any:
    def array(name: str) -> Any:
        return torch.from_numpy(values(file[name]))

    return build_geometry(entry, {"Array": array})


@_checks.tolerating(_checks.warn)
def read_native(file: h5py.File, kind: type[Any]) -> Any:
    check_version(int(file.attrs["diffrecon_format"]))
    if (held := file.attrs["kind"]) != kind.__name__.lower():
        raise ValueError("it holds an image; use load_image" if held == "image" else "it holds a scan; use load_scan")
    details = json.loads(file["details"][()])
    arguments: dict[str, Any] = {name: as_tensor(name, values(file[name])) for name in _ARRAYS[kind] if name in file}
    arguments |= {name: details[name] for name in _PLAIN[kind] if name in details}
    if kind is Image:
        arguments |= unit_and_notes(details, arguments["data"].numpy())
    arguments["grid"] = grid = build_grid(details["grid"])
    arguments["sized"] = scan_was_sized(details) if kind is Scan else was_sized(details, grid.spacing, "affine" in file)
    if "shown" in details:
        arguments["shown"] = build_grid(details["shown"])
    if "exam" in details:
        arguments["exam"] = Exam(**details["exam"])
    if "frames" in details:
        arguments["frames"] = Frames(**details["frames"])
    return kind(**arguments, **({"geometry": _geometry(file, details["geometry"])} if kind is Scan else {}))
