"""Penalised likelihood for transmission counts, in a few passes."""

import warnings
from typing import Unpack

import torch
from torch import Tensor

from diffrecon import _checks
from diffrecon._kernels.fused import elementwise
from diffrecon._settings import Real, Setting
from diffrecon._tensors import Array, negligible, safe_divide, take_views
from diffrecon.priors import Prior
from diffrecon.solvers.algebraic.base import view_order
from diffrecon.solvers.algebraic.sirt import SIRT
from diffrecon.solvers.analytic.fbp import FBP
from diffrecon.solvers.analytic.fbp_formulas import has_formula
from diffrecon.solvers.core.lines import logged_counts
from diffrecon.solvers.core.loop import LoopOptions
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.em.transmission import TransmissionML, primary_and_fitted, ray_lengths

#: The image, and the one further along its path at which the next gradient is taken.
State = tuple[Tensor, ...]

_CUTOFF = 0.6  # of Hann's filter for the first image; the steps add detail sooner than they remove noise
_WORSE = 3.0  # times the first image's misfit, which a prior's smoothing seldom brings about
_GROWING = "MBIR's steps grew, so its image is wrong; its subsets are too unlike each other, so take fewer"
_SPREADING = 10  # iterations of SIRT for the first image, where there is no formula


def _advanced(
    x: Tensor, ahead: Tensor, slope: Tensor, change: Tensor, curvature: Tensor, momentum: Tensor, *prior: Tensor
) -> tuple[Tensor, Tensor]:
    penalty, stiffness = prior or (0, 0)
    new = (ahead - (slope + change + penalty) / (curvature + stiffness)).clamp_min(0)
    return new, new + momentum * (new - x)


class MBIR(TransmissionML):
    """``TransmissionML``'s image in a few passes: model-based iterative reconstruction for CT.

    It starts from FBP, and takes the same surrogate steps with Nesterov's momentum (Kim, Ramani and Fessler, IEEE
    Trans. Med. Imaging 34, 167, 2015). Each pass begins with the gradient of all views, and a subset only says how that
    has changed since, as in ``SVRG``. So it has the exact limit, where plain subsets end in a cycle.

    Args:
        blank: The mean counts without the object: a number, or one for each bin.
        iterations: Passes over all subsets. Each costs about two and a half projector pairs.
        subsets: Of the views. Each should see a voxel from about 20 even directions, at the same dose. With fewer
            the steps can grow, and it warns. ``dr.default_solver`` finds a number that a scan bears.
        prior: See ``dr.priors``. Its scale is per mm.
        momentum: The share of each step that is added to the next, below one.
        options: As for ``IterativeSolver``.

    Example:
        >>> dr.MBIR(100.0, iterations=200)(torch.tensor([100.0, 36.788]), dr.MatrixOperator(torch.eye(2)))
        tensor([0.0000, 1.0000])
    """

    def __init__(
        self,
        blank: Real | Array,
        iterations: int,
        subsets: int = 1,
        prior: Prior | None = None,
        momentum: Real = 0.9,
        **options: Unpack[LoopOptions],
    ) -> None:
        super().__init__(blank, iterations, subsets, prior, **options)
        self.momentum = Setting("momentum", momentum, high=1)

    def initial(self, problem: Problem) -> Tensor:
        lines = logged_counts(problem.net, self._blank(problem))
        if problem._processes.several or not has_formula(problem.A, lines):
            return SIRT(_SPREADING)(lines, problem.A)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of streaks, which the steps then remove
            return FBP("hann", _CUTOFF).solve(Problem(lines, problem.A)).clamp_min(0)

    def start(self, x: Tensor, problem: Problem) -> State:
        return x, x

    def step(self, state: State, problem: Problem) -> State:  # type: ignore[override]
        (x, ahead), blank, ndim = state, self._blank(problem), problem.ndim
        primary, fitted = primary_and_fitted(blank, ahead, problem)
        misfit = fitted - primary
        slope, curvature = problem.A.H(torch.stack([misfit, ray_lengths(problem) * torch.maximum(primary, fitted)]))
        curvature = curvature.maximum(negligible(curvature, ndim))

        if self.subsets > 1 and _checks.checkable(misfit):
            size = problem.data_sum(safe_divide(misfit**2, torch.maximum(primary, fitted))).detach()
            problem.warn(size > _WORSE * problem.once("first misfit", lambda: size), _GROWING)

        subsets, views = problem.subsets(self.subsets), problem.A.divide_views(self.subsets)
        change = torch.zeros_like(slope)
        for turn, k in enumerate(view_order("spread", self.subsets, 0)):
            if turn:
                primary, fitted = primary_and_fitted(take_views(blank, views[k], problem.data_ndim), ahead, subsets[k])
                before = take_views(misfit, views[k], problem.data_ndim)
                change = subsets[k].A.H(self.subsets * (fitted - primary - before))
            prior = () if self.prior is None else self.prior.gradient_and_curvature(ahead, problem.iteration, ndim)
            momentum = self.momentum(problem.iteration)
            x, ahead = elementwise(_advanced, ndim, x, ahead, slope, change, curvature, momentum, *prior)
        return x, ahead
