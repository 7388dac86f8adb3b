"""An image on another grid."""

import torch
from torch import Tensor

from diffrecon._sampling import sampled
from diffrecon.geometry import Grid, overlaps


def average_onto(data: Tensor, source: Grid, target: Grid) -> Tensor:
    """Each target cell's mean, with zeros beyond the source."""
    for axis in range(-source.ndim, 0):
        apart = source.center[-axis - 1] - target.center[-axis - 1]
        cells = target.shape[axis], target.spacing[axis], source.shape[axis], source.spacing[axis]
        shares = overlaps(*cells, -apart if axis == -2 else apart).to(data)  # rows run against y
        data = (data.movedim(axis, -1) @ shares.T).movedim(-1, axis)
    return data


def overlap(source: Grid, placement: Tensor, target: Grid, target_placement: Tensor) -> bool:
    """Whether the box around the target's corners reaches into the source."""
    corners = torch.cartesian_prod(*(placement.new_tensor([-0.5, n - 0.5]) for n in target.shape[::-1]))
    to_source = torch.linalg.solve(placement, target_placement)
    where = corners @ to_source[:3, :3].T + to_source[:3, 3]
    return bool(((where.amax(0) > -0.5) & (where.amin(0) < where.new_tensor(source.shape[::-1]) - 0.5)).all())


def sample_onto(data: Tensor, source: Grid, placement: Tensor, target: Grid, target_placement: Tensor) -> Tensor:
    """The volume at the target's voxels in the patient.

    It is first averaged to their size, so that it does not alias.
    """
    shape = [min(n, max(round(length / min(target.spacing)), 1)) for n, length in zip(source.shape, source.extent)]
    spacing = [length / n for n, length in zip(shape, source.extent)]
    coarse = average_onto(data, source, Grid(shape, spacing, source.center))
    axes = (torch.arange(n, dtype=torch.float64, device="cpu") for n in target.shape)
    index = torch.stack(torch.meshgrid(*axes, indexing="ij")[::-1], -1)
    to_source = torch.linalg.solve(placement, target_placement)
    where = (2 * (index @ to_source[:3, :3].T + to_source[:3, 3]) + 1) / index.new_tensor(source.shape[::-1]) - 1
    values = sampled(coarse.reshape(-1, *shape), where.to(data))
    return values.view(*data.shape[:-3], *target.shape)
