"""The data's side of ``PDHG``: each datum's dual, and the steps that suit it."""

import functools

import torch
from torch import Tensor

from diffrecon._tensors import root, safe_divide, significant
from diffrecon.priors import level
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.base import em_step, mean_activity
from diffrecon.solvers.splitting.stiffness import floored, stiffness_of

# These balances converged soonest on CT, MRI and PET scans. Subsets divide them by the root of their number.
_GAUSSIAN, _POISSON = 10.0, 3.0
_ROUGH = 4  # steps of MLEM, which show where the activity lies
_DIM = 0.1  # of that image's typical value, which is added to it, so that cold pixels move too


class DataTerm:
    """``stiffness`` bounds the misfit's curvature in each subset, times their number. ``balance`` is the usual one."""

    stiffness: Tensor
    balance: float

    def __init__(self, problem: Problem, subsets: int) -> None:
        # It is kept in the problem, so it holds a twin of that: a cycle would keep the data until the collector runs.
        self.whole = problem._fresh()
        self.parts = self.whole.subsets(subsets)

    def first_duals(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Their force on the image, and each subset's."""
        raise NotImplementedError

    def ascend(self, k: int, x: Tensor, dual: Tensor, step: float | Tensor) -> Tensor:
        """Subset ``k``'s dual, after this step in units of each datum's curvature."""
        raise NotImplementedError


class GaussianTerm(DataTerm):
    """A dual is a weighted residual."""

    def __init__(self, problem: Problem, subsets: int, stiffness: Tensor | None = None) -> None:
        super().__init__(problem, subsets)
        if stiffness is None:
            stiffness = subsets * functools.reduce(torch.maximum, map(stiffness_of, self.parts))
        self.stiffness, self.balance = stiffness, _GAUSSIAN / subsets**0.5

    def first_duals(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        batch = x.shape[: -self.whole.ndim]
        return torch.zeros_like(x), [x.new_zeros(*batch, *part.A.range_shape) for part in self.parts]

    def ascend(self, k: int, x: Tensor, dual: Tensor, step: float | Tensor) -> Tensor:
        part = self.parts[k]
        return dual + part._processes.share(step / (1 + step)) * (part.weighted(part.expected(x) - part.y) - dual)


class PoissonTerm(DataTerm):
    """The misfit is ``Σ sensitivity · x - Σ y log(expected)``, so a dual is ``-y / expected``, in a list too.

    Steps follow the curvature at a rough image, with De Pierro's bound as in MLEM.
    """

    def __init__(self, problem: Problem, subsets: int) -> None:
        super().__init__(problem, subsets)
        whole = self.whole
        x = whole.per_image(mean_activity(whole)) * significant(whole.sensitivity, whole.ndim)
        for _ in range(_ROUGH):
            x = em_step(x, whole)
        self.rough, raised = x, x + _DIM * level(x, whole.ndim, "typical")
        self.means = [part.expected(raised) for part in self.parts]
        ratios = (part.backprojected_ratio(mean) for part, mean in zip(self.parts, self.means))
        held = (subsets * functools.reduce(torch.maximum, ratios)).maximum(whole.sensitivity)
        self.stiffness, self.balance = floored(held, whole.ndim) / raised, _POISSON / subsets**0.5

    def first_duals(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Those of ``x`` if it fitted the data, which leaves no force but that of the noise."""
        duals = [
            -safe_divide(part.y, part.expected(x).maximum(_DIM * mean)) for part, mean in zip(self.parts, self.means)
        ]
        forces = (part.A.H(dual) for part, dual in zip(self.parts, duals))
        return sum(forces, self.whole.sensitivity), duals

    def ascend(self, k: int, x: Tensor, dual: Tensor, step: float | Tensor) -> Tensor:
        part, step = self.parts[k], self.parts[k]._processes.share(step)
        usual = safe_divide(part.y, self.means[k])  # the size of a dual
        pushed = dual + step * usual * safe_divide(part.expected(x), self.means[k])
        return (pushed - root(pushed**2 + 4 * step * usual**2)) / 2
