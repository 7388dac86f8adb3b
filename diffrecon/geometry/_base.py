"""What the geometries that turn about the z axis share."""

import copy
import math
import reprlib
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._settings import Learned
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


def plain(value: Any) -> Any:
    """A setting's present value as a number or a list."""
    return value.initial if isinstance(value, Learned) else value.tolist() if hasattr(value, "tolist") else value


class Orbit:
    """A detector seen at a list of angles. Geometries are values: build a new one rather than change one.

    An argument that was given as a parameter is followed: its attribute shows the parameter's present value.
    """

    angles: Tensor
    _per_view: tuple[str, ...] = ("angles",)
    _followed: Mapping[str, Tensor] = {}
    _chosen: Tensor | None = None  # the views that remain of the followed tensors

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
            if name in self._followed:
                part._chosen = (torch.arange(self.shape[0], device="cpu") if self._chosen is None else self._chosen)[
                    views
                ]
            else:
                setattr(part, name, getattr(self, name)[views])
        return part

    def _follow(self, **arguments: Any) -> None:
        for name, value in arguments.items():
            if isinstance(value, Learned):
                value = torch.nn.Parameter(torch.tensor(value.initial, dtype=torch.float64, device="cpu"))
            if isinstance(value, torch.nn.Parameter) or (isinstance(value, Tensor) and value.requires_grad):
                self._followed = {**self._followed, name: value}
                delattr(self, name)

    def _view_of(self, name: str, tensor: Tensor) -> Tensor:
        tensor = tensor.cpu().double()
        return (
            tensor.squeeze() if name not in self._per_view else tensor if self._chosen is None else tensor[self._chosen]
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in self._followed:
                raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
            value = self._view_of(name, self._followed[name].detach())
            return value if name in self._per_view else tuple(value.tolist()) if value.ndim else value.item()

    def _at(self, tensors: Sequence[Tensor]) -> Self:
        """A copy that computes with these tensors, in the graph, in place of the followed ones."""
        other = copy.copy(self)
        vars(other).update(
            {name: self._view_of(name, t) for name, t in zip(self._followed, tensors)}, _followed={}, _chosen=None
        )
        return other

    def _frozen(self) -> Self:
        """A copy with plain numbers in place of single-valued tensors."""
        other = copy.copy(self)
        vars(other).update({name: t.item() for name, t in vars(self).items() if isinstance(t, Tensor) and not t.ndim})
        return other

    def __repr__(self) -> str:
        first, last = (math.degrees(a) for a in self.angles[[0, -1]].tolist())
        fields = [f"angles=<{len(self.angles)} from {first:.4g}° to {last:.4g}°>"]
        for name, value in (vars(self) | {name: getattr(self, name) for name in self._followed}).items():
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
