"""A scan's data in the form that a solver takes."""

from dataclasses import replace

import torch
from torch import Tensor

import diffrecon as dr
from diffrecon.cli._shell import say
from diffrecon.geometry.pet.list_mode import events_by_frame
from diffrecon.preprocessing._flat_field import logged_counts
from diffrecon.solvers.core.base import multiplies

# Negative values are more than noise if they reach this part of the largest value, and this part of the total.
_DEEP, _MANY = 0.5, 0.1


def data_for(solver: dr.Solver, scan: dr.Scan) -> Tensor:
    """Counts are logged for a method that takes line integrals, and noise is clipped for one that takes counts."""
    y = scan.data
    if scan.blank is not None and not any(isinstance(part, dr.TransmissionML) for part in solver.modules()):
        y = logged_counts(y, scan.blank)
    if y.is_complex() or not multiplies(solver) or y.min() >= 0:
        return y
    name = type(solver).__name__
    if -y.min() > _DEEP * y.max() and -y.clamp_max(0).sum() > _MANY * y.clamp_min(0).sum():
        raise ValueError(
            f"the data must be about non-negative for {name}, got values from {y.min():.3g} to {y.max():.3g}; use "
            "--method fbp or cgls"
        )
    say(f"clipped {int((y < 0).sum()):,} negative values (lowest {y.min():.3g}) to zero for {name}")
    return y.clamp_min(0)


def within_frames(scan: dr.Scan) -> dr.Scan:
    """Without the events before, between and after its frames, whose time the frames do not count."""
    if scan.frames is None or getattr(scan.geometry, "times", None) is None or not hasattr(scan.geometry, "events"):
        return scan
    kept = torch.cat(events_by_frame(scan.geometry, scan.frames))
    if len(kept) == len(scan.geometry):
        return scan
    say(f"left out {len(scan.geometry) - len(kept):,} events that lie in no frame")
    background = scan.background
    if background is not None and background.shape[-1:] == scan.geometry.shape:
        background = background[..., kept]
    return replace(scan, data=scan.data[..., kept], geometry=scan.geometry.subset(kept), background=background)
