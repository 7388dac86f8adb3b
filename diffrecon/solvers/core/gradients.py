"""Gradients of the loop that keep no step's graph: by checkpoints, and at the fixed point."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint, get_device_states, set_device_states

from diffrecon import _checks
from diffrecon._modules import with_tensors
from diffrecon._settings import Setting, varies
from diffrecon._tensors import safe_divide
from diffrecon.operators import checkpoint_contexts, eagerly, tensors_of
from diffrecon.priors import graph_leaves, images_of
from diffrecon.solvers.core.problem import Problem

State = Any  # the image, or a tuple of tensors that begins with it

_SETTLED = 1e-4  # the relative change in a step below which a solver counts as converged


def parts_of(state: State) -> tuple[Tensor, ...]:
    return (state,) if isinstance(state, Tensor) else tuple(state)


def state_of(parts: Sequence[Tensor]) -> State:
    return parts[0] if len(parts) == 1 else tuple(parts)


def image_of(state: State) -> Tensor:
    return parts_of(state)[0]


def _given(solver: nn.Module, problem: Problem) -> list[Tensor]:
    """The tensors of the solver, the operator and the data that need a gradient."""
    data = problem.y, problem.background, problem.weights, *images_of(problem.guide)
    tensors = *tensors_of(solver), *tensors_of(problem.A), *data
    return list({id(t): t for t in tensors if t is not None and t.requires_grad}.values())


def _holding(solver: Any, problem: Problem, given: Sequence[Tensor], others: Sequence[Tensor]) -> tuple[Any, Problem]:
    """Copies of both, with other tensors in place of the given ones."""
    swaps: dict[int, Any] = dict(zip(map(id, given), others))
    guides = tuple(swaps.get(id(image), image) for image in images_of(problem.guide))
    guide = guides[0] if isinstance(problem.guide, Tensor) else guides or None
    y, background = swaps.get(id(problem.y), problem.y), swaps.get(id(problem.background), problem.background)
    other = Problem(
        y, with_tensors(problem.A, swaps), background, guide, swaps.get(id(problem.weights), problem.weights)
    )
    other._verdicts = problem._verdicts
    return with_tensors(solver, swaps), other


class _Step:
    """A step that is about to be taken, noted so that it can be repeated."""

    def __init__(self, solver: nn.Module, problem: Problem, iteration: int, given: Sequence[Tensor]) -> None:
        self.solver, self.problem, self.iteration, self.given = solver, problem, iteration, given
        kind = self.kind = "cpu" if problem.y.is_meta else problem.y.device.type
        self.autocast = torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)
        self.random = torch.get_rng_state(), *get_device_states(problem.y)

    def again(self, parts: Sequence[Tensor], tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """With a graph, from this state, and with these tensors in place of the given ones."""
        solver, problem = _holding(self.solver, self.problem, self.given, tensors)
        problem.iteration = self.iteration
        host, devices, states = self.random
        with (
            torch.enable_grad(),
            torch.autocast(self.kind, *self.autocast),
            torch.random.fork_rng(devices, device_type=self.kind),
        ):
            torch.set_rng_state(host)
            if devices:
                set_device_states(devices, states, device_type=self.kind)
            return parts_of(solver.step(state_of(parts), problem))


def _pulled(results: Sequence[Tensor], gradients: Sequence[Tensor], sources: Sequence[Tensor]) -> tuple[Tensor, ...]:
    ends, seeds = zip(*((t, g) for t, g in zip(results, gradients) if t.requires_grad))
    return torch.autograd.grad(ends, sources, seeds, retain_graph=True, materialize_grads=True)


class _Checkpoint(torch.autograd.Function):
    """Ties a step's results to its state, to the given tensors, and last to the hidden ones."""

    @staticmethod
    def forward(ctx: Any, step: _Step, results: list[Tensor], count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        known = count + len(step.given)
        ctx.step, ctx.count, ctx.hidden = step, count, tensors[known:]
        ctx.save_for_backward(*tensors)
        return tuple(result.detach().clone() for result in results)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Any, ...]:
        leaves = [t.detach().requires_grad_() for t in ctx.saved_tensors[: ctx.count + len(ctx.step.given)]]
        results = ctx.step.again(leaves[: ctx.count], leaves[ctx.count :])
        return None, None, None, *_pulled(results, gradients, [*leaves, *ctx.hidden])


def _checkpointed(solver: nn.Module, problem: Problem) -> Callable[[State], State]:
    """Steps run on detached tensors. So a graph can only lead to hidden ones, such as a plain function's weights."""
    given = _given(solver, problem)
    frozen, working = _holding(solver, problem, given, [t.detach() for t in given])
    working._warnings = problem._warnings
    # A caller may have swapped the solver's tensors for this call only, so the modules are noted as they are now.
    as_now = _holding(solver, problem, given, given)

    def take(state: State) -> State:
        step, parts = _Step(*as_now, problem.iteration, given), parts_of(state)
        working.iteration = problem.iteration
        results = parts_of(frozen.step(state_of([part.detach() for part in parts]), working))
        tensors = *parts, *given, *graph_leaves(results)
        if not any(t.requires_grad for t in tensors):
            return state_of(results)
        return state_of(_Checkpoint.apply(step, list(results), len(parts), *tensors))

    return take


def _compiled_checkpoint(solver: Any, state: State, problem: Problem) -> State:
    def step(*parts: Tensor) -> tuple[Tensor, ...]:
        own = problem._fresh()  # a checkpoint may change nothing outside itself
        return tuple(part.clone() for part in parts_of(solver.step(state_of(parts), own)))

    return state_of(checkpoint(step, *parts_of(state), use_reentrant=False, context_fn=checkpoint_contexts))


def stepper(solver: Any, problem: Problem, mode: str) -> Callable[[State], State]:
    """A function that takes the problem's present step, and keeps what this kind of gradient needs."""
    if mode == "checkpoint" and not torch.compiler.is_compiling():
        return _checkpointed(solver, problem)

    def take(state: State) -> State:
        if mode == "checkpoint":
            return _compiled_checkpoint(solver, state, problem)
        with torch.no_grad() if mode == "implicit" else contextlib.nullcontext():
            return solver.step(state, problem)

    return take


class _FixedPoint(torch.autograd.Function):
    """At ``x = f(x, θ)``, a gradient ``g`` becomes ``Σ (∂f/∂x)ᵀᵏ g``, and goes on through one step's graph to ``θ``."""

    @staticmethod
    def forward(ctx: Any, problem: Problem, parts: list[Tensor], *results: Tensor) -> Tensor:
        ctx.problem = problem
        ctx.save_for_backward(*parts, *results)
        return parts[0].detach().clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        tensors, problem = ctx.saved_tensors, ctx.problem
        parts, results = tensors[: len(tensors) // 2], tensors[len(tensors) // 2 :]
        total = term = gradient, *(torch.zeros_like(t) for t in parts[1:])
        # The series converges as fast as the solver did.
        for _ in range(max(2 * (problem.iteration + 1), 20)):
            term = _pulled(results, term, parts)
            total = tuple(a + b for a, b in zip(total, term))
            left = safe_divide(problem.image_norm(term[0]), problem.image_norm(total[0]))
            if _checks.free_to_read(left) and left.max() < torch.finfo(left.dtype).eps ** 0.7:
                break
        if _checks.checkable(left) and not left.max() < 100 * _SETTLED:
            message = "the implicit gradient has not converged; raise iterations, or use gradient='checkpoint'"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return None, None, *total


def _check_stationary(solver: nn.Module) -> None:
    for module in solver.modules():
        if isinstance(module, Setting) and varies(module):
            raise ValueError(
                f"gradient='implicit' needs the same step at every iteration, got a per-iteration {module.name}; "
                "share it, or use gradient='checkpoint'"
            )


@eagerly
def implicit(solver: Any, state: State, previous: State, stopped: Tensor, problem: Problem) -> Tensor:
    """The state's image, with the fixed point's gradient. That does not depend on the start."""
    parts, x = [part.detach() for part in parts_of(state)], image_of(state).detach()
    if not _given(solver, problem) and not image_of(solver.step(state_of(parts), problem._fresh())).requires_grad:
        return x  # nothing is learned, not even inside a plain function
    _check_stationary(solver)
    moving = problem.image_norm(x - image_of(previous)) > _SETTLED * problem.image_norm(x)
    problem.warn(
        moving & ~stopped,
        f"{type(solver).__name__} has not converged, so its implicit gradient is not exact; "
        "raise iterations, or use gradient='checkpoint'",
    )
    parts, own = [part.requires_grad_() for part in parts], problem._fresh()
    return _FixedPoint.apply(own, parts, *parts_of(solver._equilibrium(state_of(parts), own)))
