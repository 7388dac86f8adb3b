"""Projections as a file holds them, before any correction."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid
from diffrecon.io._files import check_size

ALL = slice(None)


@dataclass(frozen=True)
class Stack:
    """``(frames, rows, bins)``, or ``(frames, bins)``. ``read(frames, rows)`` reads only the part that is asked for."""

    shape: tuple[int, ...]
    read: Callable[[slice, slice], Any]

    @staticmethod
    def of(array: Any) -> "Stack":
        return Stack(array.shape, lambda frames, rows: array[frames, rows] if array.ndim > 2 else array[frames])

    def load(self, name: str, rows: slice = ALL, frames: slice = ALL) -> Tensor:
        sizes = [len(range(size)[part]) for size, part in zip(self.shape, (frames, rows))]
        check_size(name, (*sizes, *self.shape[2:]), 16)
        values = as_tensor(name, self.read(frames, rows))
        if values.is_complex():
            raise ValueError(f"{name} must be real, got complex values")
        return values.float()

    def flipped(self, up_down: bool, left_right: bool) -> "Stack":
        def read(frames: slice, rows: slice) -> Any:
            wanted = range(self.shape[1])[::-1][rows]
            if up_down and len(wanted):
                rows = slice(wanted[-1], wanted[0] + 1, -wanted.step)
            return self.read(frames, rows)[:, :: -1 if up_down else 1, :: -1 if left_right else 1]

        return Stack(self.shape, read)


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
