"""Gradients of an inversion formula for a learned geometry.

The formula's weights, filter, resampling and back-projection all follow the geometry. A central difference of the
whole has every such term, and runs on the fast kernels in the memory of one image.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from diffrecon.geometry import Grid, Invert, fixed, in_graph, learned_tensors, view_shares

_STEP = 0.05  # bins by which a step moves the outermost ray: nearly linear, and far above rounding


class _Formula:
    """The image as a function of the data, and of one setting's change from its present value."""

    def __init__(self, geometry: Any, grid: Grid, invert: Invert, values: dict[str, Tensor]) -> None:
        self.geometry, self.grid, self.invert, self.values = geometry, grid, invert, values

    def __call__(self, y: Tensor, name: str, change: Tensor | float) -> Tensor:
        moved = fixed(self.geometry)
        for key, value in (self.values | {name: self.values[name] + change}).items():
            setattr(moved, key, value if key == "angles" else tuple(value.tolist()) if value.ndim else value.item())
        return moved.analytic_inverse(y, self.grid, self.invert)

    def step(self, name: str) -> float:
        spacing = self.geometry.spacing
        if name in ("offset", "pitch"):
            return _STEP * (min(spacing) if isinstance(spacing, tuple) else spacing)
        radians = _STEP / (self.geometry.shape[-1] / 2)
        return radians * float(self.values[name]) if name.startswith("source_to") else radians

    def gradient(self, y: Tensor, pull: Tensor, name: str) -> Tensor:
        """That of ``<pull, image>``."""
        if name == "angles":
            return self._of_angles(y, pull)
        step, value = self.step(name), self.values[name]
        changes = step * torch.eye(value.numel(), dtype=value.dtype, device="cpu").view(-1, *value.shape)
        slopes = [(pull.conj() * (self(y, name, by) - self(y, name, -by))).real.sum() for by in changes]
        return torch.stack(slopes).cpu().view_as(value).to(value) / (2 * step)

    def _of_angles(self, y: Tensor, pull: Tensor) -> Tensor:
        """Turning all views at once shows each one's own slope. A view also takes some share from a neighbour."""
        step = self.step("angles")
        ahead, behind = (self._from_each_view(y, pull, change) for change in (step, -step))
        with torch.enable_grad():
            angles = self.values["angles"].clone().requires_grad_()
            shares = view_shares(self.geometry, angles)
            (through_shares,) = torch.autograd.grad(shares, angles, (ahead + behind) / (2 * shares))
        return (ahead - behind) / (2 * step) + through_shares

    def _from_each_view(self, y: Tensor, pull: Tensor, turn: float) -> Tensor:
        """What each view adds to ``<pull, image>``."""
        with torch.enable_grad():
            data = y.detach().requires_grad_()
            (slopes,) = torch.autograd.grad(self(data, "angles", turn), data, pull)
        parts = (slopes.conj() * y).real.movedim(-len(self.geometry.shape), 0)
        return parts.flatten(1).sum(1).cpu().double()


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, y: Tensor, formula: _Formula, *values: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.formula = inputs[2]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        (y,), wanted = ctx.saved_tensors, zip(ctx.formula.values, ctx.needs_input_grad[3:])
        return pull, None, None, *(ctx.formula.gradient(y, pull, name) if want else None for name, want in wanted)


def inverse_with_gradients(y: Tensor, geometry: Any, tensors: Sequence[Tensor], grid: Grid, invert: Invert) -> Tensor:
    """The formula's image, through which gradients reach the ``tensors`` that the geometry follows."""
    x = geometry.analytic_inverse(y, grid, invert)
    if not torch.is_grad_enabled() or not any(tensor.requires_grad for tensor in tensors):
        return x
    live = in_graph(geometry, tensors)
    values = {name: getattr(live, name) for name in learned_tensors(geometry)}
    formula = _Formula(geometry, grid, invert, {name: value.detach().clone() for name, value in values.items()})
    return _Attached.apply(x, y.detach(), formula, *values.values())
