"""What files of k-space leave open: the unit of a trajectory, and all but the values of a plain array."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide
from diffrecon.geometry import Grid, KSpace, likely_units, plane_of, reaches, unit_factors
from diffrecon.io.mri.ismrmrd_trajectories import Shots
from diffrecon.io.mri.kspace import kspace_scan
from diffrecon.mri import delays, spokes_of
from diffrecon.operators import sample_areas
from diffrecon.scans import Scan

#: Where several would fit, converters most often write these.
_USUAL = ("cycles per pixel", "radians per pixel", "cycles per field of view")
_FAVOUR = 0.15  # of the logarithm of the reach, by which those may fit worse than another
_EXACT = 1e-3  # a miss that is no chance
_SAME = 0.01  # units that differ by less give the same image
_LOPSIDED = 0.3  # of the longest reach; an axis that gets no further probably has another unit
_FIX = "say which with `trajectory_unit`"


def _best_fit(k: Tensor, grid: Grid, factors: dict[str, Tensor], notes: list[str]) -> str:
    misses = likely_units(k, grid, factors)
    if not misses:
        raise ValueError(
            f"its trajectory reaches {k.abs().max():.4g}, which in no usual unit suits its pixels of "
            f"{grid.spacing[-1]:.3g} mm; {_FIX}"
        )
    misses = {name: miss for name, miss in misses.items() if miss < _EXACT} or misses
    best = min(misses, key=lambda name: misses[name] - _FAVOUR * (name in _USUAL))
    rivals = [name for name in misses if misses[name] < misses[best] + _FAVOUR]
    if (along := reaches(k * factors[best].to(k), grid)).min() < _LOPSIDED * along.max():
        shares = ", ".join(f"{share:.0%}" for share in along.tolist())
        raise ValueError(
            f"in {best}, its trajectory's axes reach {shares} of the grid's resolution; store them in one unit, or if "
            f"they are, {_FIX}"
        )
    others = [name for name in rivals if not torch.allclose(factors[name], factors[best], _SAME, 0)]
    doubt = f", though {' and '.join(others)} would fit too; {_FIX}" if others else ""
    notes.append(f"took the trajectory, which reaches {k.abs().max():.4g}, to be in {best}{doubt}")
    return best


def _strongest(shots: Shots) -> tuple[Tensor, Tensor]:
    """The data of the image with the most signal, on the shots that it has, and those shots."""
    data = shots.data.reshape(-1, *shots.data.shape[-3:])
    image = int(torch.linalg.vector_norm(data, dim=(1, 2, 3)).argmax())
    places = data[image].any(0).any(-1).nonzero()[:, 0]
    return data[image][:, places], places if shots.own is None else shots.own.flatten(0, -2)[image, places]


def _as_areas(weights: Tensor, k: Tensor, grid: Grid, some: Tensor) -> Tensor:
    """Stored weights have any scale. They take that of ours, where the samples lie close enough for those to hold."""
    own = sample_areas(k[some], grid)
    near = (own > 0) & (own <= own[own > 0].median())
    return weights * safe_divide(own, weights[some])[near].median()


def _delayed(k: Tensor, shots: Shots, y: Tensor, some: Tensor) -> Tensor:
    """Scanners store a radial scan's nominal spokes. In a stack, those of the middle plane tell the true ones."""
    if (spokes := spokes_of(k)) is None:
        return k
    if shots.heights is not None:
        middle = shots.heights[some] == shots.heights[some][shots.heights[some].abs().argmin()]
        y, some = y[:, middle], some[middle]
    if (found := delays(y, spokes[0][some], spokes[1][some])) is None:
        return k
    listed = ", ".join(f"{delay:.2f}" for delay in found.diagonal())
    shots.known["notes"].append(
        f"moved the spokes by the gradients' delays that their crossings show: {listed} samples"
    )
    return k + (spokes[0] @ found).to(k)[:, None]


def trajectory_scan(shots: Shots, unit: str | None) -> Scan:
    """Without a ``unit``, it takes the one in which the trajectory ends nearest to the edge of the grid's k-space."""
    spanned = shots.grid if shots.heights is None else plane_of(shots.grid)
    factors, guesses = unit_factors(spanned), {}
    factors["cycles per oversampled field of view"] = factors["cycles per field of view"] / shots.oversampling
    if unit is None:
        unit = guesses["trajectory_unit"] = _best_fit(shots.k, spanned, factors, shots.known["notes"])
    k = shots.k * factors[_checks.choice("trajectory_unit", unit, factors)].to(shots.k)
    k[..., 1] *= -1  # the file's second axis runs down the rows, as its phase encoding does
    y, some = _strongest(shots)
    if not len(some):
        raise ValueError("all its samples are zero")
    k = _delayed(k, shots, y, some)
    if shots.heights is not None:
        k = torch.cat([k, shots.heights.to(k)[:, None, None].expand(*k.shape[:2], 1)], -1)
    density = None if shots.density is None else _as_areas(shots.density, k, shots.grid, some)
    geometry = KSpace(
        shots.data.shape[-3:], shots.mask, trajectory=k, times=shots.times, density=density, shots=shots.own
    )
    return Scan(shots.data, geometry, shots.grid, guesses=guesses, **shots.known)


def with_spacing(scan: Scan, spacing: Any) -> Scan:
    """K-space whose file gives no pixel size."""
    guesses = {option: value for option, value in scan.guesses.items() if option != "spacing"}
    return replace(scan, grid=Grid(scan.grid.shape, spacing), sized=True, guesses=guesses)


def plain_kspace(data: Tensor, matlab: bool, given: dict[str, Any], notes: list[str]) -> Scan:
    """A complex array that says nothing else. ``given`` holds the sections of a geometry file."""
    geometry = given["geometry"]
    if isinstance(geometry, dict) and geometry.keys() - {"spacing"}:
        raise ValueError(f"complex data are k-space, which takes only a spacing or a grid, got {', '.join(geometry)}")
    data = data[None] if data.ndim == 2 else data.movedim(-1, 0) if matlab else data
    spacing, shape = (geometry.get("spacing"), data.shape) if isinstance(geometry, dict) else (None, geometry.shape)
    grid, sized = given.get("grid") or Grid(shape[1:], spacing or 1.0), bool(spacing) or "grid" in given
    notes.append(f"took the complex array as centred {grid.ndim}D k-space{'' if sized else ', with pixels of 1 mm'}")
    return replace(kspace_scan(data, grid, notes), sized=sized, guesses={} if sized else {"spacing": 1.0})
