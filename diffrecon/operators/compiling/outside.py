"""Work that stays outside a graph of ``torch.compile``, as one opaque step of it.

Set-up such as a sensitivity, a norm or the tables of a subset cannot be traced, and should not be repeated. So the
graph takes an operator's *handle*, a number in a tensor, and the step runs a *task* on that operator as eager code
would, with all that the operator remembers. One graph thus serves every operator of the same kind and shape.
"""

import ast
import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import create_selective_checkpoint_contexts

from diffrecon import _torch
from diffrecon._modules import with_tensors
from diffrecon.operators.compiling.handles import handle_to, look_up

Function = TypeVar("Function", bound=Callable[..., Any])

_tasks: dict[str, Callable[..., Tensor]] = {}


def task(function: Function) -> Function:
    """Let ``outside`` find ``function(A, *tensors, *constants)`` by its name."""
    _tasks[function.__name__] = function
    return function


def eagerly(function: Function) -> Function:
    """For what cannot be part of a graph, such as building an operator. The graph is cut in two there."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        # Not a plain ``torch.compiler.disable``, which would import the compiler at every start.
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments, **options)

    return call  # type: ignore[return-value]


def constant(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, likewise without the import."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def is_transforming() -> bool:
    """Whether ``vmap``, ``jvp`` or the like is at work. A graph's opaque steps have no rules for those."""
    return _torch.transforms_active() or _torch.in_forward_mode()


def can_leave_graph(A: Any) -> bool:
    """An exported graph should hold all that it can, as it may outlive the operator."""
    is_exporting = getattr(torch.compiler, "_is_exporting_flag", False)  # torch 2.9 traces is_exporting() as true
    if not torch.compiler.is_compiling() or is_exporting or is_transforming():
        return False
    return A._origin()[0]._handle is not None


def outside(
    name: str, A: Any, tensors: list[Tensor], constants: tuple[Any, ...], shape: Sequence[int], dtype: torch.dtype
) -> Tensor:
    """A task's result, which has this shape and type. Gradients reach the tensors, and those that ``A`` holds."""
    whole, cuts = A._origin()
    held = {key: tensor for key, tensor in _named_tensors(whole).items() if not key.endswith("_anchor")}
    inputs = [*tensors, *held.values()]
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in inputs]
    call = repr((name, cuts, constants, tuple(held)))
    return _step(_pin(whole._handle), inputs, wanted, call, shape, dtype)[0]


def run_task(
    name: str, A: Any, tensors: list[Tensor], constants: tuple[Any, ...], shape: Sequence[int], dtype: torch.dtype
) -> Tensor:
    """Like ``outside``, but also for eager code, and for an operator without a handle."""
    if can_leave_graph(A):
        return outside(name, A, tensors, constants, shape, dtype)
    return _run_eagerly(name, A, *tensors, *constants)


@eagerly
def _run_eagerly(name: str, *arguments: Any) -> Tensor:
    return _tasks[name](*arguments)


@task
def _product(A: Any, x: Tensor, transposed: bool) -> Tensor:
    return A.H(x) if transposed else A(x)


def apply_outside(A: Any, x: Tensor, transposed: bool) -> Tensor:
    """``A(x)`` or ``A.H(x)`` as one step of a compiled graph."""
    given, made = (A.range_shape, A.domain_shape) if transposed else (A.domain_shape, A.range_shape)
    batch = torch.broadcast_shapes(x.shape[: -len(given)], A.own_batch(x))
    dtype = torch.promote_types(x.dtype, torch.complex64) if A._has_complex_entries() else x.dtype
    return outside("_product", A, [x], (transposed,), (*batch, *made), dtype)


def _named_tensors(A: nn.Module) -> dict[str, Tensor]:
    return dict(A.named_parameters()) | dict(A.named_buffers())


@contextlib.contextmanager
def _with_autograd(enabled: bool) -> Iterator[None]:
    """The dispatcher switches autograd and lazy conjugation off around a custom operator, but a task uses them."""
    keys = _torch.DispatchKey
    with contextlib.ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.ADInplaceOrView, keys.Conjugate, keys.Negative, keys.ZeroTensor):
            stack.enter_context(_torch.exclude_dispatch_key(key, False))
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(enabled))
        yield


def _holding(A: nn.Module, given: dict[str, Tensor], learned: bool) -> nn.Module:
    """The operator with the graph's tensors. If they are just its own, it is itself, and keeps what it works out."""
    own = _named_tensors(A)
    if missing := given.keys() - own.keys():
        raise RuntimeError(
            f"the operator got its {missing.pop()} inside compiled code; set it before, or use A.replace"
        )
    if not learned and all(own[key] is tensor or own[key].is_set_to(tensor) for key, tensor in given.items()):
        return A
    return with_tensors(A, {id(own[key]): tensor for key, tensor in given.items()})


_parsed = functools.cache(ast.literal_eval)


@torch.library.custom_op("diffrecon::pin", mutates_args=())
def _pin(handle: Tensor) -> Tensor:
    """A handle that keeps the operator alive, for a step that is repeated in the backward pass."""
    return _ticket(look_up(handle))


def _ticket(thing: Any) -> Any:
    return handle_to(thing, keep_alive=True)


def checkpoint_contexts() -> Any:
    """The ``context_fn`` of a checkpoint around opaque steps."""
    return create_selective_checkpoint_contexts([torch.ops.diffrecon.pin.default])


@torch.library.custom_op("diffrecon::outside", mutates_args=())
def _step(
    handle: Tensor, inputs: list[Tensor], wanted: list[bool], call: str, shape: Sequence[int], dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The result, and a ticket for its backward pass."""
    name, cuts, constants, keys = _parsed(call)
    count = len(inputs) - len(keys)
    with _with_autograd(any(wanted)):
        # The compiler reuses the memory of a tensor that it is done with, so autograd gets copies.
        leaves = [t.detach().clone().requires_grad_() if want else t for t, want in zip(inputs, wanted)]
        given = [t.clone() if any(wanted) and not want else t for t, want in zip(leaves[:count], wanted)]
        A: Any = _holding(look_up(handle), dict(zip(keys, leaves[count:])), any(wanted[count:]))
        for views in cuts:
            A = A.subset(slice(*views))
        result = _tasks[name](A, *given, *constants).expand(shape)
    if result.is_complex() and not dtype.is_complex:
        raise TypeError(
            f"{type(A).__name__} turns real values complex, which compiled code must know; pass complex ones"
        )
    graph = ([result], list(itertools.compress(leaves, wanted))) if any(wanted) else None
    return result.new_empty(shape, dtype=dtype).copy_(result.detach()), _ticket(graph)


@torch.library.custom_op("diffrecon::outside_backward", mutates_args=())
def _pull(ticket: Tensor, gradients: list[Tensor], inputs: list[Tensor], deeper: bool) -> list[Tensor]:
    """The gradient for each of a step's inputs, and last a ticket for this pass's own backward pass."""
    results, leaves = look_up(ticket)
    with _with_autograd(deeper):
        seeds = [gradient.detach().requires_grad_(deeper) for gradient in gradients]
        pairs = [(result, seed) for result, seed in zip(results, seeds) if result.requires_grad]
        if pairs:
            ends, used = zip(*pairs)
            found = torch.autograd.grad(ends, leaves, used, True, deeper, materialize_grads=True)
        else:
            found = tuple(torch.zeros_like(leaf) for leaf in leaves)
    copies = [part.new_empty(part.shape).copy_(part.detach()) for part in found]
    return [*copies, _ticket((found, [*seeds, *leaves]) if deeper else None)]


def _remember_step(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.wanted, ctx.no_shape = inputs[2], None if inputs[4] else []  # torch takes an empty list for one of tensors
    ctx.save_for_backward(output[1], *itertools.compress(inputs[1], ctx.wanted))


def _step_backward(ctx: Any, gradient: Tensor, _: Any) -> tuple[Any, ...]:
    ticket, *inputs = ctx.saved_tensors
    found = iter(_pull(ticket, [gradient], inputs, torch.is_grad_enabled()))
    return None, [next(found) if want else None for want in ctx.wanted], None, None, ctx.no_shape, None


def _remember_pull(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    ctx.count = len(inputs[1])
    ctx.save_for_backward(output[-1], *inputs[1], *inputs[2])


def _pull_backward(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
    ticket, *inputs = ctx.saved_tensors
    found = _pull(ticket, gradients[:-1], inputs, torch.is_grad_enabled())[:-1]
    return None, found[: ctx.count], found[ctx.count :], None


@_step.register_fake
def _unfilled_step(handle: Tensor, inputs: list[Tensor], wanted: Any, call: str, shape: Any, dtype: Any) -> Any:
    return inputs[0].new_empty(shape, dtype=dtype), handle.new_empty(())


@_pull.register_fake
def _unfilled_pull(ticket: Tensor, gradients: Any, inputs: list[Tensor], deeper: bool) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in (*inputs, ticket)]


_pin.register_fake(torch.empty_like)
_step.register_autograd(_step_backward, setup_context=_remember_step)
_pull.register_autograd(_pull_backward, setup_context=_remember_pull)
