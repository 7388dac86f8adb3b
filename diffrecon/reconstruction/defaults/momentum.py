"""The subsets and the updates of ``MBIR``. Its momentum builds up whatever its subsets disagree on."""

import torch
from torch import Tensor

from diffrecon.geometry import central_beam, is_truncated, missing_lines
from diffrecon.reconstruction.defaults.levels import Levels
from diffrecon.solvers import has_formula

_VIEWS, _MOST = 20, 24  # that see a voxel in each subset, and the subsets
_HARMONICS, _UNLIKE = 7, 0.2  # of the rays' directions, and by how much of the whole a subset's may differ
_FROM_FBP, _FROM_AFAR = 54, 200  # updates, after which the error against the truth hardly falls
_ENOUGH_VIEWS, _FEW_MISSING = 0.5, 0.01  # views for each pixel across, and a share of the lines, that leave no streaks


def even_subsets(levels: Levels) -> int:
    """The most that each give the image's middle about the same dose from every direction."""
    A, beam, doses = levels.problem.A, central_beam(levels.scan.geometry), _doses(levels)
    most = min(round(float(doses.sum() ** 2 / doses.square().sum().clamp_min(1e-30))) // _VIEWS, _MOST)
    if levels.processes.several:  # which must agree, and so ask only for enough views
        return max(int(levels.mean(levels.problem.y.new_tensor(most))), 1)
    angles = torch.zeros_like(doses) if beam is None else beam.angles.detach().to(doses)
    waves = doses * torch.exp(2j * torch.arange(_HARMONICS)[:, None] * angles)
    for count in range(most, 1, -1):
        parts = torch.stack([waves[:, views].sum(1) for views in A.divide_views(count)])
        if (count * parts - waves.sum(1)).abs().max() < _UNLIKE * doses.sum():
            return count
    return 1


def _doses(levels: Levels) -> Tensor:
    """For each view, its mean blank; or zero if it misses the image's middle, as most views of a helix do."""
    A, y, blank = levels.problem.A, levels.problem.y, levels.scan.blank
    assert blank is not None
    doses = blank.detach().to(y).expand_as(y).reshape(-1, *A.range_shape).mean(0).reshape(A.range_shape[0], -1).mean(1)
    if len(A.domain_shape) == 3:
        middle = y.new_zeros(A.domain_shape)
        middle[tuple(size // 2 for size in A.domain_shape)] = 1
        doses = doses * A(middle).reshape(len(doses), -1).any(1)
    return doses.cpu().double()


def updates(levels: Levels) -> int:
    """FBP is a close start only from complete views of the whole object."""
    scan, beam = levels.scan, central_beam(levels.scan.geometry)
    if beam is None or levels.processes.several or levels.views < _ENOUGH_VIEWS * scan.grid.shape[-1]:
        return _FROM_AFAR
    is_complete = missing_lines(beam) <= _FEW_MISSING and not is_truncated(levels.lines, scan.geometry)
    return _FROM_FBP if is_complete and has_formula(levels.problem.A, levels.lines) else _FROM_AFAR
