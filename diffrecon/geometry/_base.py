"""What the geometries that turn about the z axis share."""

import copy
import math
import reprlib
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor


def view_angles(angles: Any, turn: float) -> Tensor:
    """Angles in radians, from a list of them or from a count of even views over ``turn``."""
    if getattr(angles, "ndim", int(hasattr(angles, "__len__"))) == 0:
        count = _checks.integer("angles (a view count, or a list of radians)", angles)
        return torch.arange(count, dtype=torch.float64, device="cpu") * (turn / count)
    values = as_tensor("angles", angles)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"angles must be a view count or a non-empty list of radians, got shape {tuple(values.shape)}")
    _checks.finite("angles", values)
    values = values.detach().to("cpu", torch.float64, copy=True)
    if len(values) > 1 and values.abs().max() > 8 * math.pi and values.diff().abs().median() >= 0.249:
        message = f"angles reach {values.abs().max():g}, which looks like degrees; pass radians (torch.deg2rad)"
        warnings.warn(message, stacklevel=3)
    return values


class Orbit:
    """A detector seen at a list of angles. Geometries are values: build a new one rather than change one."""

    angles: Tensor
    _per_view: tuple[str, ...] = ("angles",)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one scan's data, views first."""
        raise NotImplementedError

    def rays(self) -> tuple[Tensor, Tensor]:
        """A point on each ray and its unit direction, as ``(x, y[, z])`` in mm. Both broadcast against the data."""
        raise NotImplementedError

    def _windows(self) -> Tensor | None:
        """The time-of-flight bins, if there are any."""
        return None

    def _gains(self) -> Tensor | None:
        """How many rays each bin sums, unless that is one everywhere."""
        return None

    def _check(self, grid: Any) -> None:
        """Raise ValueError if the grid does not suit."""

    def subset(self, views: slice | Tensor) -> Self:
        """The same geometry with only these views."""
        part = copy.copy(self)
        for name in self._per_view:
            setattr(part, name, getattr(self, name)[views])
        return part

    def __repr__(self) -> str:
        first, last = (math.degrees(a) for a in self.angles[[0, -1]].tolist())
        fields = [f"angles=<{len(self.angles)} from {first:.4g}° to {last:.4g}°>"]
        for name, value in vars(self).items():
            if name == "angles" or name.startswith("_") or value is None:
                continue
            if isinstance(value, Tensor):
                low, high = float(value.detach().min()), float(value.detach().max())
                fields.append(f"{name}={low:.6g}" if low == high else f"{name}=<{low:.4g} to {high:.4g}>")
            else:
                fields.append(
                    f"{name}={value:.6g}"
                    if isinstance(value, float)
                    else f"{name}={reprlib.repr(value) if isinstance(value, tuple) else repr(value)}"
                )
        return f"{type(self).__name__}({', '.join(fields)})"
