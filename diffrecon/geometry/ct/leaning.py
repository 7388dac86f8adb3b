"""A rotation axis that is not upright before the panel: tilted in its plane, or leaning into the beam."""

import math
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._sampling import sampled
from diffrecon._settings import Real
from diffrecon.geometry._geometry import traits_of
from diffrecon.geometry._grid import centred
from diffrecon.geometry._kept import kept
from diffrecon.geometry._orbit import Orbit, fixed, plain


def lean(geometry: Orbit, tilt: Real, laminography: Real) -> None:
    """Give a new geometry its two angles."""
    for name, value in (("tilt", tilt), ("laminography", laminography)):
        angle = _checks.number(name, plain(value))
        if abs(angle) >= math.pi / 2:
            raise ValueError(f"{name} must be in radians and below 90°, got {angle:g}; pass math.radians(degrees)")
        setattr(geometry, name, angle)
    geometry._follow(tilt=tilt, laminography=laminography)


def leans_into_the_beam(geometry: Any) -> bool:
    return traits_of(geometry).leans and bool(geometry.laminography)


def tilt_of(geometry: Any) -> float:
    return float(plain(geometry.tilt)) if traits_of(geometry).leans else 0.0


def hides_its_axis(geometry: Any) -> bool:
    """Whether it has a rotation axis that cannot be found by comparing opposite rows."""
    return traits_of(geometry).leans and (leans_into_the_beam(geometry) or not traits_of(geometry).axis)


def panel_axes(geometry: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Unit vectors ``(views, 3)``: to the next column, along the central ray, and to the next row."""
    cos, sin, zero = geometry.angles.cos(), geometry.angles.sin(), torch.zeros_like(geometry.angles)
    across, along, up = (torch.stack(v, 1) for v in ((cos, sin, zero), (-sin, cos, zero), (zero, zero, zero + 1)))
    along, up = _turned(along, up, geometry.laminography)
    across, up = _turned(across, up, geometry.tilt)
    return across, along, up


def _turned(first: Tensor, second: Tensor, angle: float | Tensor) -> tuple[Tensor, Tensor]:
    turn = torch.as_tensor(angle, dtype=torch.float64, device="cpu")
    return first * turn.cos() + second * turn.sin(), second * turn.cos() - first * turn.sin()


def panel_offsets(geometry: Any) -> Tensor:
    """Where the central ray falls, in mm from the panel's middle, along the rows and along the columns."""
    shifts = torch.as_tensor(geometry.offset, dtype=torch.float64, device="cpu").reshape(-1)
    return torch.nn.functional.pad(shifts, (2 - len(shifts), 0))


def untilted(y: Tensor, geometry: Any) -> tuple[Tensor, Any]:
    """The views turned about the central ray so that the axis runs along a column, and their geometry."""
    if not geometry.tilt:
        return y, geometry
    if y.is_complex():
        (real, upright), (imaginary, _) = untilted(y.real, geometry), untilted(y.imag, geometry)
        return torch.complex(real, imaginary), upright

    def build() -> tuple[Tensor, Any]:
        upright = fixed(geometry)
        upright.tilt = 0.0
        rise, shift = panel_offsets(geometry)
        rows, columns = (centred(count) * step for count, step in zip(geometry.bins, geometry.spacing))
        across, up = _turned(columns - shift, rows[:, None] - rise, geometry.tilt)
        halves = rows.new_tensor(geometry.bins[::-1]) * rows.new_tensor(geometry.spacing[::-1]) / 2
        return (torch.stack([across + shift, up + rise], -1) / halves).to(y), upright

    places, upright = kept(geometry, "untilted", y, build)
    turned = sampled(y.reshape(-1, *geometry.bins), places, "bicubic", "border")
    return turned.view(y.shape), upright
