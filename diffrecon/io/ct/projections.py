"""Projections as a file holds them, before any correction."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import check_size
from diffrecon.io._mapped import release, watched

ALL = slice(None)


@dataclass(frozen=True)
class Stack:
    """``(frames, rows, bins)``, or ``(frames, bins)``. ``read(frames, rows)`` reads only the part that is asked for."""

    shape: tuple[int, ...]
    read: Callable[[slice, slice], Any]

    @staticmethod
    def of(array: Any) -> "Stack":
        def read(frames: slice, rows: slice) -> Any:
            part = array[frames, rows] if array.ndim > 2 else array[frames]
            return _copied(part) if isinstance(array, np.memmap) else part

        return Stack(watched(array).shape, read)

    def stored(self, name: str, rows: slice = ALL, frames: slice = ALL) -> Any:
        """In the file's own type of number."""
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, (frames, rows))]
        check_size(name, (*sizes, *self.shape[2:]), 16)
        values = self.read(frames, rows)
        if np.iscomplexobj(values):
            raise ValueError(f"{name} must be real, got complex values")
        return values

    def load(self, name: str, rows: slice = ALL, frames: slice = ALL) -> Tensor:
        return as_tensor(name, self.stored(name, rows, frames)).float()

    def turned(self) -> "Stack":
        """By a quarter turn of each frame, so that its last column becomes the first row."""

        def read(frames: slice, rows: slice) -> Any:
            wanted = range(self.shape[0])[frames]
            return np.stack([np.rot90(self.read(slice(k, k + 1), ALL)[0])[rows].copy() for k in wanted])

        return Stack((self.shape[0], self.shape[2], self.shape[1]), read)

    def flipped(self, up_down: bool, left_right: bool) -> "Stack":
        def read(frames: slice, rows: slice) -> Any:
            wanted = range(self.shape[1])[::-1][rows]
            if up_down and len(wanted):
                rows = slice(wanted[-1], wanted[0] + 1, -wanted.step)
            return self.read(frames, rows)[:, :: -1 if up_down else 1, :: -1 if left_right else 1]

        return Stack(self.shape, read)


def _copied(part: Any) -> Any:
    """From a mapped file. Reading a row maps its surroundings too, so each frame's pages are released at once."""
    copy = np.empty(part.shape, part.dtype)
    for target, frame in zip(copy, part) if part.ndim > 2 else [(copy, part)]:
        target[...] = frame
        release()
    return copy


@dataclass
class Projections:
    """What a file says, and None where it says nothing. ``geometry`` has the keys of a geometry file."""

    data: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    geometry: dict[str, Any] = field(default_factory=dict)
    row_spacing: float | None = None
    grid: Grid | None = None
    notes: list[str] = field(default_factory=list)
    angles: list[float] | None = None
    angle_unit: str | None = None  # "degrees" or "radians"
    usual_angles: dict[str, float] | None = None  # what the format means by none
    lacks_length_unit: bool = False  # the pixel size names no unit, and so has the format's
    unmodelled: list[str] = field(default_factory=list)  # movements that the usual geometries leave out
    white: float | None = None  # what air reads, in frames that the scanner has divided by their flat
    flat_times: list[float] | None = None  # for each flat, how many projections came before it
    axis_column: float | None = None  # where the scanner's own calibration puts the rotation axis
    upside_down: bool = False  # the first row is the object's top
    needs_angles: str | None = None  # where the format keeps them, if it has no usual ones
    gap: str | None = None  # in the files' numbers, which only a list of angles can explain

    def each(self, change: Callable[[Stack], Stack]) -> "Projections":
        """With the data, the flats and the darks all changed in one way."""
        flats, darks = (part and change(part) for part in (self.flats, self.darks))
        return replace(self, data=change(self.data), flats=flats, darks=darks)
