"""A scan's data in the form that a solver takes."""

from torch import Tensor

from diffrecon.preprocessing import logged_counts
from diffrecon.reconstruction._account import note
from diffrecon.scans import Scan
from diffrecon.solvers import Solver, TransmissionML, multiplies

# Negative values are more than noise if they reach this part of the largest value, and this part of the total.
_DEEP, _MANY = 0.5, 0.1


def fits_counts(solver: Solver) -> bool:
    return any(isinstance(part, TransmissionML) for part in solver.modules())


def background_for(solver: Solver, scan: Scan) -> Tensor | None:
    """A background of transmission counts is taken off before their logarithm."""
    return scan.background if scan.blank is None or fits_counts(solver) else None


def data_for(solver: Solver, scan: Scan) -> Tensor:
    """Counts are logged for a method that takes line integrals, and noise is clipped for one that takes counts."""
    y = scan.data
    if scan.blank is not None and not fits_counts(solver):
        y = logged_counts(y if scan.background is None else y - scan.background.to(y), scan.blank)
    if y.is_complex() or not multiplies(solver) or y.min() >= 0:
        return y
    name, lowest = type(solver).__name__, float(y.detach().min())
    if -lowest > _DEEP * y.max() and -y.clamp_max(0).sum() > _MANY * y.clamp_min(0).sum():
        raise ValueError(
            f"the data must be about non-negative for {name}, got {lowest:.3g} to {y.detach().max():.3g}; "
            "use `method=fbp` or cgls"
        )
    note(scan, f"clipped {int((y < 0).sum()):,} negative values (lowest {lowest:.3g}) to zero for {name}")
    return y.clamp_min(0)
