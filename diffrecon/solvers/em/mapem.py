"""De Pierro's monotone MAP-EM."""

from typing import Any

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._tensors import precise, root, safe_divide
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import seen_pixels
from diffrecon.solvers.em.merging import updates
from diffrecon.solvers.em.penalized import PenalizedSolver

_HALVINGS = 20  # down to a millionth of the step
_BLIND_HALVINGS = 5  # on a device that the loop must not wait for, where all of them are always taken
_ROUNDING = 8  # units in the last place that an energy may be off by


def positive_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """The solution ``x ≥ 0`` of ``a x² + b x = c``, in the form that does not cancel."""
    total = root(b * b + 4 * a * c) + b.abs()
    return safe_divide(torch.where(b >= 0, 2 * c, total), torch.where(b >= 0, total, 2 * a))


def _change(
    x: Tensor, ratios: Tensor, sensitivity: Tensor, slope: Tensor, curvature: Tensor, seen: Tensor, subsets: Any
) -> Tensor:
    new = positive_root(curvature, subsets * sensitivity + slope - curvature * x, subsets * x * ratios)
    return (new - x) * (seen & (subsets * sensitivity + curvature > 0))


def _update(x: Tensor, *others: Tensor) -> Tensor:
    return x + _change(x, *others)


class MAPEM(PenalizedSolver):
    """``x ←`` the positive root of ``c x² + (Aᵀ1 + ∇U - c x_old) x = x_old · Aᵀ(y / (A x_old + b))``.

    De Pierro, IEEE Trans. Med. Imaging 14, 132 (1995). The step maximises EM's surrogate less a parabola, of curvature
    ``c``, that stands for the prior's energy ``U``. If the prior's ``curvature_is_bound``, the parabola lies above the
    energy. Otherwise, as for a prior of your own, ``c`` is only an estimate, and each step is halved until the energy
    confirms a gain. Either way, with one subset no iteration lowers the posterior.

    A prior without an energy gives no such guarantee. With a ``Denoiser`` as the prior, this is FBSEM (Mehranian and
    Reader, IEEE Trans. Radiat. Plasma Med. Sci. 5, 54, 2021).

    Args:
        prior: See ``dr.priors``.
        iterations: Passes over all subsets.
        subsets: As for ``OSEM``. More than one is faster, but ends in a cycle near the maximum.
        options: As for ``IterativeSolver``.

    Example:
        >>> solver = dr.MAPEM(dr.priors.Gibbs("quadratic", weight=0.05), iterations=50)
        >>> solver(torch.tensor([2.0, 6.0]), dr.MatrixOperator(torch.eye(2), domain_shape=(1, 2)))
        tensor([[2.5936, 4.8825]])
    """

    def step(self, x: Tensor, problem: Problem) -> Tensor:
        seen = seen_pixels(problem)
        for update in updates(problem, self.subsets):
            ratios, sensitivity = update.ratios(x), update.sensitivity
            slope, curvature = self.prior.gradient_and_curvature(x, problem.iteration, problem.ndim)
            terms = x, ratios, sensitivity, slope, curvature, seen, update.count
            if self.prior.has_energy and not self.prior.curvature_is_bound:
                change = elementwise(_change, problem.ndim, *terms)
                counts, sensitivity = update.count * x * ratios, update.count * sensitivity
                with torch.no_grad():
                    length = self._backtrack(x, change, counts, sensitivity, problem)
                x = x + change * problem.per_image(length)
            else:
                x = elementwise(_update, problem.ndim, *terms)
        return x

    def _backtrack(self, x: Tensor, change: Tensor, counts: Tensor, sensitivity: Tensor, problem: Problem) -> Tensor:
        """Where the parabola holds only nearby, halve the step until the true energy confirms a gain."""
        before = self.prior(x, problem.iteration, problem.ndim)
        slack = _ROUNDING * torch.finfo(x.dtype).eps * before.abs()
        relative = precise(safe_divide(change, x))
        length = torch.ones_like(before)
        for _ in range(_HALVINGS if _checks.free_to_read(x) else _BLIND_HALVINGS):
            t = problem.per_image(length)
            logs = torch.special.xlog1py(counts, (t * relative).clamp_min(1e-12 - 1))
            gain = problem.image_sum(logs - sensitivity * t * change)
            good = gain + slack >= self.prior(x + t * change, problem.iteration, problem.ndim) - before
            if _checks.free_to_read(good) and good.all():
                break
            length = torch.where(good, length, length / 2)
        return length * good
