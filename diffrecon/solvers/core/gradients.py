"""Gradients of the loop that keep no step's graph: by checkpoints, and at the fixed point."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint, get_device_states, set_device_states

from diffrecon import _checks
from diffrecon._modules import with_tensors
from diffrecon._settings import Setting, varies
from diffrecon._tensors import safe_divide
from diffrecon.operators import checkpoint_contexts, tensors_of
from diffrecon.priors import images_of
from diffrecon.solvers.core.problem import Problem

State = Any  # the image, or a tuple of tensors that begins with it

_SETTLED = 1e-4  # the relative change in a step below which a solver counts as converged


def parts_of(state: State) -> tuple[Tensor, ...]:
    return (state,) if isinstance(state, Tensor) else tuple(state)


def state_of(parts: Sequence[Tensor]) -> State:
    return parts[0] if len(parts) == 1 else tuple(parts)


def image_of(state: State) -> Tensor:
    return parts_of(state)[0]


def _reaches_a_parameter(outputs: Sequence[Tensor]) -> bool:
    waiting: list[Any] = [t.grad_fn for t in outputs]
    seen = {None}
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        if isinstance(getattr(node, "variable", None), nn.Parameter):
            return True
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
    return False


class _Step(nn.Module):
    """One step, as a function of the state and of every tensor that needs a gradient. It can be repeated later."""

    def __init__(self, solver: nn.Module, problem: Problem, method: str = "step") -> None:
        super().__init__()
        self.solver, self.A, self.method = solver, problem.A, method
        self.problem, self.iteration = problem, problem.iteration
        # A caller may have swapped the solver's tensors for this call only, so the modules are noted as they are now.
        self.held = [t for t in (*self.parameters(), *self.buffers()) if t.requires_grad]
        as_now = {id(t): t for t in self.held}
        self.solver, self.A = with_tensors(solver, as_now), with_tensors(problem.A, as_now)
        self.inputs = [*self.held, problem.y, problem.background, *images_of(problem.guide)]
        kind = self.kind = "cpu" if problem.y.is_meta else problem.y.device.type
        self.autocast = torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)
        self.random = torch.get_rng_state(), *get_device_states(problem.y)

    def forward(self, state: State, y: Tensor, background: Tensor | None, *guides: Tensor) -> State:
        guide = guides[0] if isinstance(self.problem.guide, Tensor) else guides or None
        problem = Problem(y, self.A, background, guide)
        problem.iteration = self.iteration
        return getattr(self.solver, self.method)(state, problem)

    @contextlib.contextmanager
    def _as_before(self) -> Iterator[None]:
        host, devices, states = self.random
        with (
            torch.enable_grad(),
            torch.autocast(self.kind, *self.autocast),
            torch.random.fork_rng(devices, device_type=self.kind),
        ):
            torch.set_rng_state(host)
            if devices:
                set_device_states(devices, states, device_type=self.kind)
            yield

    def linearize(self, tensors: Sequence[Any], count: int) -> Callable[..., list[Any]]:
        """From the ``count`` parts of a state and the inputs, a function that pulls gradients back to some of them."""
        leaves: list[Any] = [
            t if t is None else t.detach().requires_grad_(t.requires_grad or k < count) for k, t in enumerate(tensors)
        ]
        state, inputs = leaves[:count], leaves[count:]
        step = with_tensors(self, dict(zip(map(id, self.held), inputs)))
        with self._as_before():
            outputs = parts_of(step(state_of(state), *inputs[len(self.held) :]))
        if _reaches_a_parameter(outputs):  # every parameter that the step knows of has been swapped for a leaf
            _checks.warn(
                "a step uses weights that neither the solver nor the operator holds, so they get no gradient; pass "
                "their nn.Module and not a function that calls it, or freeze them with requires_grad_(False)",
                RuntimeWarning,
            )

        def pull(gradients: Sequence[Tensor], which: slice) -> list[Any]:
            ends, seeds = zip(*((t, g) for t, g in zip(outputs, gradients) if t.requires_grad))
            wanted = [t is not None and t.requires_grad for t in leaves[which]]
            sources = list(itertools.compress(leaves[which], wanted))
            found = iter(torch.autograd.grad(ends, sources, seeds, retain_graph=True, materialize_grads=True))
            return [next(found) if want else None for want in wanted]

        return pull


def differentiates(solver: nn.Module, problem: Problem, init: Tensor | None) -> bool:
    """Whether anything that the result depends on needs a gradient."""
    given = init, problem.y, problem.background, *images_of(problem.guide)
    return any(t is not None and t.requires_grad for t in (*given, *tensors_of(solver), *tensors_of(problem.A)))


class _Checkpoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: _Step, count: int, *tensors: Any) -> tuple[Tensor, ...]:
        ctx.step, ctx.count = step, count
        ctx.save_for_backward(*tensors)
        return tuple(t.clone() for t in parts_of(step.solver.step(state_of(tensors[:count]), step.problem)))  # type: ignore[operator]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Any, ...]:
        return None, None, *ctx.step.linearize(ctx.saved_tensors, ctx.count)(gradients, slice(None))


def _compiled_checkpoint(solver: Any, state: State, problem: Problem) -> State:
    def step(*parts: Tensor) -> tuple[Tensor, ...]:
        own = problem._fresh()  # a checkpoint may change nothing outside itself
        return tuple(part.clone() for part in parts_of(solver.step(state_of(parts), own)))

    return state_of(checkpoint(step, *parts_of(state), use_reentrant=False, context_fn=checkpoint_contexts))


def advance(solver: Any, state: State, problem: Problem, mode: str) -> State:
    """Take one step, keeping what this kind of gradient needs."""
    if mode == "unrolled":
        return solver.step(state, problem)
    if mode == "implicit":
        with torch.no_grad():
            return solver.step(state, problem)
    if torch.compiler.is_compiling():
        return _compiled_checkpoint(solver, state, problem)
    step, parts = _Step(solver, problem), parts_of(state)
    return state_of(_Checkpoint.apply(step, len(parts), *parts, *step.inputs))


class _FixedPoint(torch.autograd.Function):
    """At ``x = f(x, θ)``, a gradient ``g`` becomes ``(∂f/∂θ)ᵀ Σ (∂f/∂x)ᵀᵏ g``, which needs only one step's graph."""

    @staticmethod
    def forward(ctx: Any, step: _Step, count: int, *tensors: Any) -> Tensor:
        ctx.step, ctx.count = step, count
        ctx.save_for_backward(*tensors)
        return tensors[0].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        tensors, count, problem = ctx.saved_tensors, ctx.count, ctx.step.problem
        pull = ctx.step.linearize(tensors, count)
        total = term = [gradient, *(torch.zeros_like(t) for t in tensors[1:count])]
        # The series converges as fast as the solver did.
        for _ in range(max(2 * (ctx.step.iteration + 1), 20)):
            term = pull(term, slice(count))
            total = [a + b for a, b in zip(total, term)]
            left = safe_divide(problem.image_norm(term[0]), problem.image_norm(total[0]))
            if _checks.free_to_read(left) and left.max() < torch.finfo(left.dtype).eps ** 0.7:
                break
        if _checks.checkable(left) and not left.max() < 100 * _SETTLED:
            message = "the implicit gradient has not converged; raise iterations, or use gradient='checkpoint'"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return None, None, *[None] * count, *pull(total, slice(count, None))


def check_stationary(solver: nn.Module) -> None:
    for module in solver.modules():
        if isinstance(module, Setting) and varies(module):
            raise ValueError(
                f"gradient='implicit' needs the same step at every iteration, got a per-iteration {module.name}; "
                "share it, or use gradient='checkpoint'"
            )


def implicit(solver: nn.Module, state: State, previous: State, stopped: Tensor, problem: Problem) -> Tensor:
    """The state's image, with the fixed point's gradient."""
    parts, x = parts_of(state), image_of(state)
    moving = problem.image_norm(x - image_of(previous)) > _SETTLED * problem.image_norm(x)
    problem.warn(
        moving & ~stopped,
        f"{type(solver).__name__} has not converged, so its implicit gradient is not exact; "
        "raise iterations, or use gradient='checkpoint'",
    )
    step = _Step(solver, problem, "_equilibrium")
    if not any(t is not None and t.requires_grad for t in step.inputs):
        return x  # a fixed point does not depend on the start
    return _FixedPoint.apply(step, len(parts), *parts, *step.inputs)
