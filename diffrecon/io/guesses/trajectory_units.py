"""The unit of a stored trajectory, which ISMRMRD leaves open."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon.geometry import Grid
from diffrecon.geometry.mri.trajectory import likely_units, reaches, unit_factors

#: Where several would fit, converters most often write these.
_USUAL = ("cycles per pixel", "radians per pixel", "cycles per field of view")
_FAVOUR = 0.15  # of the logarithm of the reach, by which those may fit worse than another
_EXACT = 1e-3  # a miss that is no chance
_SAME = 0.01  # units that differ by less give the same image
_LOPSIDED = 0.3  # of the longest reach; an axis that gets no further probably has another unit
_FIX = "say which with trajectory_unit or --trajectory-unit"


def _best_fit(k: Tensor, grid: Grid, factors: dict[str, Tensor]) -> str:
    misses = likely_units(k, grid, factors)
    if not misses:
        raise ValueError(
            f"its trajectory reaches {k.abs().max():.4g}, which in no usual unit suits its pixels of "
            f"{grid.spacing[-1]:.3g} mm; {_FIX}"
        )
    misses = {name: miss for name, miss in misses.items() if miss < _EXACT} or misses
    best = min(misses, key=lambda name: misses[name] - _FAVOUR * (name in _USUAL))
    rivals = [name for name in misses if misses[name] < misses[best] + _FAVOUR]
    if others := [name for name in rivals if not torch.allclose(factors[name], factors[best], _SAME, 0)]:
        _checks.warn(f"took the trajectory to be in {best}, but {' and '.join(others)} would fit too; {_FIX}")
    return best


def in_cycles_per_mm(k: Tensor, grid: Grid, oversampling: float, unit: str | None, notes: list[str]) -> Tensor:
    """Without a ``unit``, the one in which it ends nearest to the edge of the grid's k-space."""
    factors = unit_factors(grid)
    factors["cycles per oversampled field of view"] = factors["cycles per field of view"] / oversampling
    unit = _best_fit(k, grid, factors) if unit is None else _checks.choice("trajectory_unit", unit, factors)
    notes.append(f"took the trajectory, which reaches {k.abs().max():.4g}, to be in {unit}")
    k = k * factors[unit].to(k)
    if (along := reaches(k, grid)).min() < _LOPSIDED * along.max():
        shares = ", ".join(f"{share:.0%}" for share in along.tolist())
        _checks.warn(f"the trajectory's axes reach {shares} of the grid's resolution; check that they share one unit")
    return k
