"""Fourier encoding of images that each have their own shots of a trajectory."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from diffrecon._tensors import as_tensor
from diffrecon.geometry import Grid, Invert
from diffrecon.operators.core.linear import LinearOperator, Map
from diffrecon.operators.mri.encoding import MRI


class OwnShots(LinearOperator):
    """An ``MRI`` for each image of a batch, so that time and memory grow only as the data do.

    ``shots`` is ``(*batch, count)``, and picks from the first axis of the trajectory, its times and its density.
    """

    def __init__(self, grid: Grid, shots: Tensor, trajectory: Tensor, **options: Any) -> None:
        batch, data_axes = tuple(shots.shape[:-1]), trajectory.ndim
        of_shots = {name: options.pop(name, None) for name in ("times", "density")}
        axes = {"mask": data_axes, "coil_maps": grid.ndim + 1, "field_map": grid.ndim}
        batched = {name: _each(options.pop(name, None), batch, ndim) for name, ndim in axes.items()}
        parts = []
        for k, own in enumerate(shots.flatten(0, -2).long()):
            picked = {
                name: a[own] if getattr(a, "ndim", 0) == data_axes - 1 and len(a) > 1 else a
                for name, a in of_shots.items()
            }
            maps = {name: each[k] for name, each in batched.items()}
            parts.append(MRI(grid, trajectory=trajectory[own], **picked, **maps, **options))
        super().__init__(grid.shape, parts[0].range_shape)
        self.grid, self.batch = grid, batch
        self.parts: Any = nn.ModuleList(parts)

    def _one_by_one(self, functions: Sequence[Callable[[Tensor], Tensor]], given: Tensor, ndim: int) -> Tensor:
        batch = torch.broadcast_shapes(given.shape[:-ndim], self.batch)
        given, outer = given.expand(*batch, *given.shape[-ndim:]), len(batch) - len(self.batch)
        if batch[outer:] != self.batch:
            raise ValueError(f"the batch must end in the operator's {self.batch}, got {tuple(batch)}")
        results = [function(one) for function, one in zip(functions, given.flatten(outer, -ndim - 1).unbind(outer))]
        return torch.stack(results, outer).unflatten(outer, self.batch)

    def forward(self, x: Tensor) -> Tensor:
        return self._one_by_one(self.parts, x, self.grid.ndim)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._one_by_one([part.H for part in self.parts], y, len(self.range_shape))

    def _has_normal_map(self) -> bool:
        return self.parts[0]._has_normal_map()

    def normal_map(self, weights: Tensor | None = None) -> Map:
        if weights is not None and weights.ndim > len(self.batch) + len(self.range_shape):
            return super().normal_map(weights)
        maps = [
            part.normal_map(own) for part, own in zip(self.parts, _each(weights, self.batch, len(self.range_shape)))
        ]
        return lambda x: self._one_by_one(maps, x, self.grid.ndim)

    def analytic_inverse(self, y: Tensor, invert: Invert) -> Tensor:
        inverses = [lambda own, part=part: part.analytic_inverse(own, invert) for part in self.parts]
        return self._one_by_one(inverses, y, len(self.range_shape))

    def _sample_weights(self, like: Tensor) -> Tensor:
        shape = (1, *self.range_shape[1:])
        return torch.stack([part._sample_weights(like).expand(shape) for part in self.parts]).unflatten(0, self.batch)

    def own_batch(self, like: Tensor) -> tuple[int, ...]:
        return self.batch

    def held_out_shape(self) -> tuple[int, ...]:
        return self.parts[0].held_out_shape()

    def _has_complex_entries(self) -> bool:
        return True


def _each(given: Any, batch: tuple[int, ...], ndim: int) -> list[Any]:
    """For each image, its part of an array whose last ``ndim`` axes are one image's."""
    indices = list(itertools.product(*map(range, batch)))
    if getattr(given, "ndim", 0) <= ndim:
        return [given] * len(indices)
    whole = as_tensor("each map", given).expand(*batch, *given.shape[-ndim:])
    return [whole[index] for index in indices]
