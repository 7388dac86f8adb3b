"""The one iteration loop."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, TypedDict

import torch
from torch import Tensor, nn
from tqdm import tqdm

from diffrecon import _checks
from diffrecon._settings import Setting, unroll
from diffrecon._tensors import per_sample
from diffrecon.solvers.core import gradients
from diffrecon.solvers.core.base import Solver
from diffrecon.solvers.core.gradients import State, image_of, parts_of, state_of
from diffrecon.solvers.core.problem import Problem
from diffrecon.solvers.core.stopping import StoppingRule, Tolerance


class LoopOptions(TypedDict, total=False):
    gradient: str
    stop: float | StoppingRule | None
    progress: bool


def select(which: Tensor, first: State, second: State) -> State:
    """For each sample, the first state where ``which`` holds and the second elsewhere."""
    return state_of([torch.where(per_sample(which, b), a, b) for a, b in zip(parts_of(first), parts_of(second))])


def _stopped(stop: StoppingRule, state: State, previous: State, done: Tensor, problem: Problem) -> tuple[State, Tensor]:
    """The state without the newest step for the samples that were done before it, and which ones are done now."""
    state = select(done, previous, state)
    with torch.no_grad():
        return state, done | stop(image_of(state), image_of(previous), problem._fresh(keep=True))


class IterativeSolver(Solver):
    """A solver that repeats ``step``. Subclass it with that one method.

    Args:
        iterations: How many steps to take, at most.
        gradient: How gradients are found. ``"unrolled"`` keeps every step's graph. ``"checkpoint"`` gives the same
            gradient but keeps only the iterates, and repeats each step in the backward pass. ``"implicit"``
            differentiates the fixed point, in memory that does not grow with the iterations; it warns if the solver
            has not converged. The last two give first derivatives only.
        stop: A ``StoppingRule``, or a number for ``Tolerance``. Each sample stops by itself.
        progress: Show a progress bar.

    Example:
        >>> class Landweber(dr.IterativeSolver):
        ...     def step(self, x, problem):
        ...         return x + 0.5 * problem.A.H(problem.y - problem.expected(x))
        >>> Landweber(iterations=2)(torch.ones(2), dr.MatrixOperator(torch.eye(2)))
        tensor([0.7500, 0.7500])
    """

    _restarts = True  # whether it can go on from any image, as wrappers that change the image between steps need
    _is_greedy = False  # whether each step's graph ends at the state that it was given

    def __init__(
        self,
        iterations: int,
        *,
        gradient: str = "unrolled",
        stop: float | StoppingRule | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__()
        self.iterations = _checks.integer("iterations", iterations)
        self.gradient = _checks.choice("gradient", gradient, ("unrolled", "checkpoint", "implicit"))
        self.stop = stop if stop is None or isinstance(stop, StoppingRule) else Tolerance(stop)
        self.progress = progress

    def __setattr__(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Module) and not isinstance(value, Solver):
            for module in value.modules():
                if isinstance(module, Setting):
                    unroll(module, self.iterations)
        super().__setattr__(name, value)

    def initial(self, problem: Problem) -> Tensor:
        """The starting image when the caller gives none."""
        return problem.y.new_zeros(problem.A.domain_shape)

    def start(self, x: Tensor, problem: Problem) -> State:
        """The state that ``step`` works on, from the starting image ``x``.

        It is the image, or a tuple of tensors that begins with it. Each of them must have the batch axes of ``x``.
        """
        return x

    def step(self, state: State, problem: Problem, /) -> State:
        """Return the state after one more iteration. It must not change ``state`` in place."""
        raise NotImplementedError(f"{type(self).__name__} must define step(x, problem)")

    def objective(self, x: Tensor, problem: Problem) -> Tensor | None:
        """What the method minimises, for each sample; None if there is no such thing."""
        return None

    def _equilibrium(self, state: State, problem: Problem) -> State:
        """A contraction whose fixed point is the solver's limit."""
        return self.step(state, problem)

    def _admit(self, x: Tensor, plain: Tensor, problem: Problem) -> Tensor:
        """An extrapolated image, brought within the method's constraints. ``plain`` is the last true iterate."""
        return x

    def _resume(self, x: Tensor, state: State, problem: Problem) -> State:
        """The state from which to go on after the image was replaced."""
        return self.start(x, problem)

    def _review(self, x: Tensor, problem: Problem) -> None:
        """Warn of a fault that shows in the final image."""

    def _steps(self) -> Iterable[int]:
        steps = range(self.iterations)
        return tqdm(steps, type(self).__name__) if self.progress else steps

    def _run(self, problem: Problem, init: Tensor | None) -> Iterator[Tensor]:
        """Yields each image, and returns the last state."""
        mode = self.gradient if torch.is_grad_enabled() else "unrolled"
        if self.stop is not None:
            self.stop.check(problem)
        with torch.set_grad_enabled(torch.is_grad_enabled() and mode != "implicit"):
            working = problem._fresh() if mode != "unrolled" else problem
            working._warnings = problem._warnings  # those of the start are issued with the rest
            x = self.initial(working) if init is None else init
            batch = torch.broadcast_shapes(x.shape[: -problem.ndim], problem.batch_shape)
            state = self.start(x.expand(*batch, *problem.A.domain_shape), working)
        take = gradients.stepper(self, problem, mode)
        done = torch.zeros(batch, dtype=torch.bool, device=x.device)
        for iteration in self._steps():
            problem.iteration = iteration
            if iteration:
                yield image_of(state)
                state = state_of([part.detach() for part in parts_of(state)]) if self._is_greedy else state
            previous, state = state, take(state)
            if self.stop is not None:
                state, done = _stopped(self.stop, state, previous, done, problem)
                if _checks.readable(done) and done.all():
                    break
        x = gradients.implicit(self, state, previous, done, problem) if mode == "implicit" else image_of(state)
        problem._issue_warnings()
        self._review(x, problem)
        yield x
        return state  # for a subclass that keeps more than the image


def check_wrapped(wrapper: str, solver: Any, example: str) -> IterativeSolver:
    """A solver whose image another one may change between its steps."""
    if not isinstance(solver, IterativeSolver):
        raise TypeError(f"solver must be an iterative solver, such as {example}, got {type(solver).__name__}")
    if not solver._restarts:
        raise ValueError(
            f"{wrapper} changes the image between steps, but {type(solver).__name__} cannot go on from an image, as it "
            f"works on coefficients or a memory of its own; use {example}"
        )
    return solver


def greedy(solver: IterativeSolver) -> IterativeSolver:
    """The solver with the same weights, whose ``iterate`` keeps only the graph of its latest step."""
    other = copy.copy(solver)
    other._is_greedy = True
    return other


def run_wrapped(solver: IterativeSolver, x: Tensor, problem: Problem) -> Tensor:
    """The image after a solver's run, taken inside one step of another."""
    outer, state = problem.iteration, solver.start(x, problem)
    done = torch.zeros(x.shape[: -problem.ndim], dtype=torch.bool, device=x.device)
    for inner in range(solver.iterations):
        problem.iteration = inner
        previous, state = state, solver.step(state, problem)
        if solver.stop is not None:
            state, done = _stopped(solver.stop, state, previous, done, problem)
            if _checks.readable(done) and done.all():
                break
    problem.iteration = outer
    return image_of(state)
