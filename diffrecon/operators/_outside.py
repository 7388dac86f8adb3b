"""Work that stays outside a graph of ``torch.compile``, as one opaque step of it.

Set-up such as a sensitivity, a norm or the tables of a subset cannot be traced, and should not be repeated. So the
graph takes an operator's *handle*, a number in a tensor, and the step runs a *task* on that operator as eager code
would, with all that the operator remembers. One graph thus serves every operator of the same kind and shape.
"""

import ast
import contextlib
import functools
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from diffrecon import _checks
from diffrecon._modules import with_tensors

Function = TypeVar("Function", bound=Callable[..., Any])

_tasks: dict[str, Callable[..., Tensor]] = {}
_operators: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()
_graphs: dict[int, tuple[Tensor, list[Tensor]]] = {}  # each step's result and inputs, until its ticket is freed
_numbers = itertools.count()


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


def _number_in_a_tensor() -> tuple[int, Tensor]:
    number = next(_numbers)
    with torch.inference_mode(False):
        return number, torch.full((), number, device="cpu")


def new_handle(A: nn.Module) -> Tensor | None:
    """None for an operator that is made inside a graph or a function transform."""
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return None
    number, handle = _number_in_a_tensor()
    _operators[number] = A
    return handle if _checks.readable(handle) else None


def can_leave_graph(A: Any) -> bool:
    return torch.compiler.is_compiling() and A._origin()[0]._handle is not None


def outside(
    name: str, A: Any, tensors: list[Tensor], constants: tuple[Any, ...], shape: Sequence[int], dtype: torch.dtype
) -> Tensor:
    """A task's result, which has this shape and type. Gradients reach the tensors, and those that ``A`` holds."""
    whole, cuts = A._origin()
    held = {key: tensor for key, tensor in _named_tensors(whole).items() if not key.endswith("_anchor")}
    inputs = [*tensors, *held.values()]
    wanted = [torch.is_grad_enabled() and tensor.requires_grad for tensor in inputs]
    return _step(whole._handle, inputs, wanted, repr((name, cuts, constants, tuple(held))), shape, dtype)[0]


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


def _named_tensors(A: nn.Module) -> dict[str, Tensor]:
    return dict(A.named_parameters()) | dict(A.named_buffers())


@contextlib.contextmanager
def _with_autograd(enabled: bool) -> Iterator[None]:
    """The dispatcher switches autograd and lazy conjugation off around a custom operator, but a task uses them."""
    keys = torch._C.DispatchKey
    with contextlib.ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.ADInplaceOrView, keys.Conjugate, keys.Negative, keys.ZeroTensor):
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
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


@torch.library.custom_op("diffrecon::outside", mutates_args=())
def _step(
    handle: Tensor, inputs: list[Tensor], wanted: list[bool], call: str, shape: Sequence[int], dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    """The result, and a ticket for its backward pass."""
    name, cuts, constants, keys = _parsed(call)
    count, (number, ticket) = len(inputs) - len(keys), _number_in_a_tensor()
    with _with_autograd(any(wanted)):
        # The compiler reuses the memory of a tensor that it is done with, so autograd gets copies.
        leaves = [t.detach().clone().requires_grad_() if want else t for t, want in zip(inputs, wanted)]
        given = [t.clone() if any(wanted) and not want else t for t, want in zip(leaves[:count], wanted)]
        A: Any = _holding(_operators[int(handle)], dict(zip(keys, leaves[count:])), any(wanted[count:]))
        for views in cuts:
            A = A.subset(slice(*views))
        result = _tasks[name](A, *given, *constants).expand(shape)
    if result.is_complex() and not dtype.is_complex:
        raise TypeError(
            f"{type(A).__name__} turns real values complex, which compiled code must know; pass complex ones"
        )
    if any(wanted):
        _graphs[number] = result, list(itertools.compress(leaves, wanted))
        weakref.finalize(ticket.untyped_storage(), _graphs.pop, number)
    return result.new_empty(shape, dtype=dtype).copy_(result.detach()), ticket


@torch.library.custom_op("diffrecon::outside_backward", mutates_args=())
def _step_backward(ticket: Tensor, gradient: Tensor, likes: list[Tensor]) -> list[Tensor]:
    result, leaves = _graphs[int(ticket)]
    if not result.requires_grad:
        return [like.new_zeros(like.shape) for like in likes]
    with _with_autograd(False):
        found = torch.autograd.grad(result, leaves, gradient.detach(), retain_graph=True, materialize_grads=True)
    return [part.new_empty(part.shape).copy_(part) for part in found]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.wanted, ctx.no_shape = inputs[2], None if inputs[4] else []  # torch takes an empty list for one of tensors
    ctx.save_for_backward(output[1], *itertools.compress(inputs[1], ctx.wanted))


def _backward(ctx: Any, gradient: Tensor, _: Any) -> tuple[Any, ...]:
    ticket, *likes = ctx.saved_tensors
    found = iter(_step_backward(ticket, gradient, likes))
    return None, [next(found) if want else None for want in ctx.wanted], None, None, ctx.no_shape, None


def _unfilled(handle: Tensor, inputs: list[Tensor], wanted: Any, call: str, shape: Any, dtype: Any) -> Any:
    return inputs[0].new_empty(shape, dtype=dtype), handle.new_empty(())


_step.register_fake(_unfilled)
_step.register_autograd(_backward, setup_context=_remember)
_step_backward.register_fake(lambda ticket, gradient, likes: [like.new_empty(like.shape) for like in likes])
