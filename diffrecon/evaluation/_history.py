"""A record of each iteration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from diffrecon._tensors import Array, root, square
from diffrecon.evaluation._measures import relative_error
from diffrecon.operators import LinearOperator
from diffrecon.priors import GivenGuide, with_guide
from diffrecon.solvers import (
    IterativeSolver,
    Solver,
    TransmissionML,
    pose,
    transmission_likelihood,
    transmitted,
    weighing,
)


@dataclass(frozen=True, eq=False)
class History:
    """What ``history`` returns. Each record is ``(iterations, ...)``, or None where it has no meaning.

    Attributes:
        image: The last iterate.
        log_likelihood: Poisson's, up to a constant, for data that are real and not negative.
        residual: ``‖expected - y‖ / ‖y‖``, for binned data.
        objective: What the solver minimises.
        error: ``‖x - truth‖ / ‖truth‖``.

    Example:
        >>> dr.evaluation.history(dr.MLEM(5), torch.ones(3, 2), dr.MatrixOperator(torch.eye(2))).residual.shape
        torch.Size([5, 3])
    """

    image: Tensor
    log_likelihood: Tensor | None = None
    residual: Tensor | None = None
    objective: Tensor | None = None
    error: Tensor | None = None


@torch.no_grad()
def history(
    solver: Solver,
    y: Array,
    A: LinearOperator,
    init: Array | None = None,
    background: Array | float | None = None,
    truth: Array | None = None,
    guide: GivenGuide = None,
    weights: Array | float | None = None,
) -> History:
    """Run a solver and record each iteration. That costs up to three more projections in each.

    Args:
        solver: Any solver. A direct one gives a single record.
        y, A, init, background, guide, weights: As for a solver's call.
        truth: The true image, for the record ``error``.

    Example:
        >>> A = dr.MatrixOperator(torch.eye(2))
        >>> dr.evaluation.history(dr.SIRT(3, relaxation=0.5), torch.ones(2), A, truth=torch.ones(2)).error
        tensor([0.5000, 0.2500, 0.1250])
    """
    problem, records = pose(y, A, background, guide, weights), []
    images = solver.iterate(y, A, init, background, guide=guide, **weighing(weights))
    solver = with_guide(solver, problem.guide)
    counts = not problem.y.is_complex() and bool(problem.y.min() >= 0)
    for iteration, x in enumerate(images):
        problem.iteration = iteration
        record = {"objective": solver.objective(x, problem) if isinstance(solver, IterativeSolver) else None}
        if isinstance(solver, TransmissionML):
            expected = transmitted(solver, x, problem)
            record["log_likelihood"] = transmission_likelihood(solver, x, problem)
        else:
            expected = problem.expected(x)
            record["log_likelihood"] = problem.log_likelihood(x) if counts else None
        if not A.lists_events:
            misfit = problem.data_sum(problem.weighted(square(expected - problem.y)))
            record["residual"] = root(misfit / problem.data_sum(problem.weighted(square(problem.y))))
        if truth is not None:
            record["error"] = relative_error(x, truth, problem.ndim)
        records.append({name: value for name, value in record.items() if value is not None})
    return History(x, **{name: torch.stack([record[name] for record in records]) for name in records[0]})
