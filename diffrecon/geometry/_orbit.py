"""What the geometries that turn about the z axis share."""

import copy
import math
import reprlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Learned
from diffrecon._tensors import as_tensor
from diffrecon.geometry._angles import likely_unit
from diffrecon.geometry._geometry import Geometry

MOST_VIEWS = 10**7  # far beyond any scan, and still quick to list
UPRIGHT = ("tilt", "laminography")  # the angles by which an axis may lean; both are zero if it is upright


def view_angles(angles: Any, turn: float, helix: bool = False) -> Tensor:
    """Angles in radians, from a list of them or from a count of even views over ``turn``."""
    if getattr(angles, "ndim", int(hasattr(angles, "__len__"))) == 0:
        count = _checks.integer("angles (a view count, or a list of radians)", angles, 1, MOST_VIEWS)
        return torch.arange(count, dtype=torch.float64, device="cpu") * (turn / count)
    values = as_tensor("angles", angles)
    if values.ndim != 1 or len(values) == 0:
        raise ValueError(f"angles must be a view count or a non-empty list of radians, got shape {tuple(values.shape)}")
    _checks.finite("angles", values)
    values = values.detach().to("cpu", torch.float64, copy=True)
    if likely_unit(values, helix) == "degrees":
        _checks.implausible(
            f"angles reach {values.abs().max():g}, which looks like degrees; pass radians (torch.deg2rad)"
        )
    return values


def plain(value: Any) -> Any:
    """A setting's present value as a number or a list."""
    if isinstance(value, Learned):
        return value.initial
    return value.tolist() if hasattr(value, "tolist") else value


class Orbit(Geometry):
    """A detector seen at a list of angles. Geometries are values: build a new one rather than change one.

    An argument that was given as a parameter is followed: its attribute shows the parameter's present value.
    """

    angles: Tensor
    _has_sound_rays = True
    _per_view: tuple[str, ...] = ("angles",)
    _followed: Mapping[str, Tensor] = {}
    _chosen: Tensor | None = None  # the views that remain of the followed tensors
    _measured: int | None = None  # how many of the first views are real, if FBP has made up further ones

    def subset(self, views: slice | Tensor) -> Self:
        """The same geometry with only these views."""
        part = copy.copy(self)
        for name in self._per_view:
            if name not in self._followed:
                setattr(part, name, getattr(self, name)[views])
            elif self._chosen is None:
                part._chosen = torch.arange(self.shape[0], device="cpu")[views]
            else:
                part._chosen = self._chosen[views]
        return part

    def _is_whole(self) -> bool:
        return self._chosen is None

    def _follow(self, **arguments: Any) -> None:
        for name, value in arguments.items():
            if isinstance(value, Learned):
                value = torch.nn.Parameter(torch.tensor(value.initial, dtype=torch.float64, device="cpu"))
            if isinstance(value, torch.nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad):
                self._followed = {**self._followed, name: value}
                delattr(self, name)

    def _view_of(self, name: str, tensor: Tensor) -> Tensor:
        tensor = tensor.cpu().double()
        if name not in self._per_view:
            return tensor.squeeze()
        return tensor if self._chosen is None else tensor[self._chosen]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in self._followed:
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
            value = self._view_of(name, self._followed[name].detach())
            if name in self._per_view:
                return value
            return tuple(value.tolist()) if value.ndim else value.item()

    def __repr__(self) -> str:
        first, last = (math.degrees(a) for a in self.angles[[0, -1]].tolist())
        fields = [f"angles=<{len(self.angles)} from {first:.4g}° to {last:.4g}°>"]
        attributes = vars(self) | {name: getattr(self, name) for name in self._followed}
        for name, value in attributes.items():
            if name != "angles" and not name.startswith("_") and value is not None and (name not in UPRIGHT or value):
                fields.append(f"{name}={_brief(value)}")
        return f"{type(self).__name__}({', '.join(fields)})"


def _brief(value: Any) -> str:
    if isinstance(value, Tensor):
        low, high = float(value.detach().min()), float(value.detach().max())
        return f"{low:.6g}" if low == high else f"<{low:.4g} to {high:.4g}>"
    if isinstance(value, float):
        return f"{value:.6g}"
    return reprlib.repr(value) if isinstance(value, tuple) else repr(value)


def learned_tensors(geometry: Any) -> Mapping[str, Tensor]:
    """The arguments that were given as parameters, by name."""
    return getattr(geometry, "_followed", {})


def in_graph(geometry: Orbit, tensors: Sequence[Tensor]) -> Orbit:
    """A copy that computes with these tensors in place of its ``learned_tensors``, so that gradients reach them."""
    other = copy.copy(geometry)
    values = {name: geometry._view_of(name, tensor) for name, tensor in zip(geometry._followed, tensors)}
    vars(other).update(values, _followed={}, _chosen=None)
    return other


def frozen_at(geometry: Orbit, tensors: Sequence[Tensor]) -> Orbit:
    """A plain geometry with the present values of these tensors."""
    other = in_graph(geometry, [tensor.clone() for tensor in tensors])
    numbers = {
        name: value.item() for name, value in vars(other).items() if isinstance(value, Tensor) and not value.ndim
    }
    vars(other).update(numbers)
    return other


def fixed(geometry: Any) -> Any:
    """A copy to change, with the present values of what the geometry follows."""
    other = copy.copy(geometry)
    vars(other).update({name: getattr(geometry, name) for name in geometry._followed}, _followed={}, _chosen=None)
    return other


def with_axis(geometry: Any, column: float) -> Any:
    """A geometry that has the trait ``axis``, with its rotation axis at this column."""
    spacing = geometry.spacing[-1] if isinstance(geometry.spacing, tuple) else geometry.spacing
    other = copy.copy(geometry)
    other.offset = geometry._offset_with((column - (geometry.shape[-1] - 1) / 2) * spacing)
    return other
