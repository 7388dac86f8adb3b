"""One set of views as the target of the others."""

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import safe_divide, square
from diffrecon.learning.losses.base import SelfSupervised, check_linear, drawn, solved
from diffrecon.learning.losses.metric import has_views
from diffrecon.solvers import FBP, Problem, Solver, part_of

_SHARPEST = 10  # steps; more only amplify noise


class Noise2Inverse(SelfSupervised):
    """The solver's image from most views must match the FBP of the others.

    Hendriksen, Pelt and Batenburg, IEEE Trans. Comput. Imaging 6, 1320 (2020). It needs no model of the noise, which
    may be of any kind that is independent from view to view. It removes noise, and not what FBP of all views gets wrong
    without noise, so the scan should have enough of them.

    Args:
        splits: How many interleaved sets the views make. Each call takes one at random as the target.
        sharpen: Steps that undo the blur of FBP's interpolation in the target, which the solver would otherwise learn.
            With none, it is the authors' loss.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(32, 23), dr.Grid((16, 16)))
        >>> dr.learning.Noise2Inverse()(dr.learning.FBPUNet(), A(torch.ones(2, 16, 16)), A).shape
        torch.Size([2])
    """

    def __init__(self, splits: int = 2, sharpen: int = 2) -> None:
        self.splits = _checks.integer("splits", splits, 2)
        self.sharpen = _checks.integer("sharpen", sharpen, 0, _SHARPEST)

    def measure(self, solver: Solver, problem: Problem, random: torch.Generator | None) -> Tensor:
        check_linear(self, solver, problem)
        if not has_views(problem.A):
            raise ValueError("the loss Noise2Inverse needs a sinogram's views; for other data, use loss='held-out'")
        views = torch.arange(problem.A.range_shape[0], device="cpu")
        if len(views) < 2 * self.splits:
            raise ValueError(f"splits={self.splits} needs {2 * self.splits} views or more, got {len(views)}")
        chosen = int(self.splits * drawn(random))
        # An operator keeps the tables of a slice of its views, and builds those of a list anew.
        others = slice(1 - chosen, None, 2) if self.splits == 2 else views[views % self.splits != chosen]
        x = solved(solver, part_of(problem, others))
        with torch.no_grad():
            target = blurred = solved(FBP(), part_of(problem, slice(chosen, None, self.splits)))
            for _ in range(self.sharpen):  # van Cittert's steps, which are linear and never look at the other views
                target = target + blurred - FBP(extend=False)(problem.A(target), problem.A)
            whole = solved(FBP(), problem)
        return safe_divide(problem.image_sum(square(x - target)), problem.image_sum(square(whole)))
