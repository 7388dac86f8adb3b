"""Choosing a solver's settings by held-out data."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from diffrecon import _checks
from diffrecon._tensors import Array, Seed
from diffrecon.learning.losses.splitting import HeldViews, split
from diffrecon.operators import LinearOperator
from diffrecon.priors import GivenGuide
from diffrecon.solvers import IterativeSolver, Solver, check_weights, pose, weighing

_MOST_SETTINGS = 6  # beyond which a simplex search needs hundreds of reconstructions
_FIRST_STEP, _CLOSE_ENOUGH = 1.5, 0.1  # in the settings' logarithms: a factor of 4.5, and 10 %


@torch.no_grad()
def tune(
    solver: Solver,
    y: Array,
    A: LinearOperator,
    background: Array | float | None = None,
    fraction: float = 0.2,
    seed: Seed = 0,
    trials: int = 40,
    progress: bool = False,
    guide: GivenGuide = None,
    weights: Array | float | None = None,
) -> Any:
    """A copy of the solver, fitted to this scan by ``held_out_loss``, without any ground truth.

    Its ``Learned`` settings, such as a prior's weight and scale, are searched by Nelder and Mead's method in about
    ``trials`` reconstructions. If it has none, its ``iterations`` are cut to the best number. For a sinogram that
    choice goes by the ramp-weighted error, since the likelihood hardly sees fine noise and stops too late.
    Where whole views are held out, each reconstruction is made twice, to measure the noise that those do not see.

    Args:
        solver: A solver with up to six ``Learned`` values, or an iterative one with none. It is not changed.
        y, A, background, guide, weights: As for a solver's call. A batch gets the choice that is best on average.
        fraction: The share of the data that is held out.
        seed: For the split: an integer or a ``torch.Generator``.
        trials: About how many sets of values the search may try.
        progress: Show a progress bar during that search.

    Example:
        >>> A = dr.projector(dr.ParallelBeam(30, 23), dr.Grid((16, 16)))
        >>> y = dr.simulation.poisson_noise(A(dr.phantoms.dutta_2().rasterize(A.grid)), seed=0)
        >>> dr.learning.tune(dr.MLEM(200), y, A).iterations < 50
        True
    """
    from scipy.optimize import minimize

    solver = copy.deepcopy(solver)
    settings = [p for p in solver.parameters() if p.requires_grad]
    check_weights(solver, whole := pose(y, A, background, weights=weights))
    kept, loss = split(solver, whole, fraction, seed, stopping=not settings)
    arguments: dict[str, Any] = {"background": kept.background, "guide": guide} | weighing(kept.weights)
    scans = [kept.y, loss.nudged()] if isinstance(loss, HeldViews) else [kept.y]

    if not settings:
        if not isinstance(solver, IterativeSolver):
            raise ValueError(f"{type(solver).__name__} has nothing to tune; give it a dr.Learned setting")
        runs = [solver.iterate(scan, kept.A, **arguments) for scan in scans]
        losses = torch.stack([loss(*images).mean() for images in zip(*runs)])
        solver.iterations = int(losses.argmin()) + 1
        return solver
    start = nn.utils.parameters_to_vector(settings).cpu().double().numpy()
    if len(start) > _MOST_SETTINGS:
        raise ValueError(
            f"tune searches up to {_MOST_SETTINGS} settings, got {len(start)}; use dr.learning.train with "
            "loss='held-out'"
        )

    def score(values: Any) -> float:
        nn.utils.vector_to_parameters(settings[0].new_tensor(values), settings)
        bar.update()
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a trial may well be too strong
            return float(loss(*(solver(scan, kept.A, **arguments) for scan in scans)).mean().nan_to_num(np.inf))

    options = {
        "maxfev": _checks.integer("trials", trials),
        "initial_simplex": np.vstack([start, start + _FIRST_STEP * np.eye(len(start))]),
        "xatol": _CLOSE_ENOUGH,
        "fatol": np.inf,
    }
    with tqdm(total=trials, desc="tuning", disable=not progress) as bar:
        best = minimize(score, start, method="Nelder-Mead", options=options).x
    for setting, values in zip(settings, settings[0].new_tensor(best).split([p.numel() for p in settings])):
        setting.data = values.view_as(setting).clone()
    return solver
