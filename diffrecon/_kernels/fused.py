"""Running a plain formula as one kernel, with a second one for its gradients.

The formula is ordinary torch code. It is called once with stand-ins, and both kernels are compiled from the steps that
it takes. Higher derivatives, function transforms and ``torch.compile`` get the formula itself.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon import _torch
from diffrecon._kernels import backends
from diffrecon._kernels.formulas.terms import Term
from diffrecon._kernels.tables.program import Neighborhood, Output, Program, backward_program, input_terms

Value = Tensor | float
#: From the inputs of a pair's first pixel and of its second, and any further arguments, to the outputs.
PairFormula = Callable[..., Sequence[Output]]

_PLAIN = (Tensor, torch.nn.Parameter)
_WORTH_FUSING = 1 << 15  # values; below this, torch's few calls cost a CPU less than setting up a kernel


_unfused = contextvars.ContextVar("unfused", default=False)


@contextlib.contextmanager
def unfused() -> Iterator[None]:
    """Formulas run as plain torch, for checking their kernels."""
    token = _unfused.set(True)
    try:
        yield
    finally:
        _unfused.reset(token)


def _is_plain(x: Any) -> bool:
    """Whether a kernel may read this tensor: only eager reverse mode follows it."""
    return (
        type(x) in _PLAIN
        and not x.is_complex()
        and not _torch.is_legacy_batched(x)
        and not _torch.is_wrapped(x)
        and torch.autograd.forward_ad.unpack_dual(x).tangent is None
    )


def is_eager(*values: Any) -> bool:
    """Whether a kernel may stand in for torch's operations on these, as nothing is tracing or transforming them."""
    if torch.compiler.is_compiling() or _torch.transforms_active() or torch.jit.is_tracing():
        return False
    return not (_is_watched() or _unfused.get()) and all(
        _is_plain(value) for value in values if isinstance(value, Tensor)
    )


def _is_watched() -> bool:
    return _torch.dispatch_modes() > 0


def can_fuse(x: Tensor, *others: Any) -> bool:
    """``x`` is an image, and sets the precision and the device."""
    if not is_eager(x, *others) or x.dtype not in (torch.float32, torch.float64) or not x.numel():
        return False
    is_together = all(t.device == x.device or not t.ndim for t in others if isinstance(t, Tensor))
    return is_together and backends.fastest(x.device) != "torch"


def _run(program: Program, inputs: Sequence[Tensor], *layout: Any) -> list[Tensor]:
    is_followed = torch.is_grad_enabled() and any(x.requires_grad for x in inputs)
    backend = backends.fastest(inputs[0].device) if not is_followed and all(map(_is_plain, inputs)) else "torch"
    return backends.module(backend, "formula").run(program, inputs, *layout)


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, layout: tuple[Any, ...], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.program, ctx.layout = program, layout
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs)
        return tuple(_run(program, inputs, *layout))

    @staticmethod
    def backward(ctx: Any, *pulls: Tensor | None) -> tuple[Any, ...]:
        inputs, wanted, given = ctx.saved_tensors, ctx.needs_input_grad[2:], [p for p in pulls if p is not None]
        if not given:
            return (None,) * len(ctx.needs_input_grad)
        program = backward_program(ctx.program, tuple(pull is not None for pull in pulls), wanted)
        found = iter(_run(program, [*inputs, *given], *ctx.layout))
        return None, None, *(next(found).sum_to_size(x.shape) if want else None for x, want in zip(inputs, wanted))


def _kind(x: Tensor, ndim: int) -> str:
    return "mask" if x.dtype == torch.bool else "scalar" if x.shape[-ndim:].numel() == 1 else "image"


def _call(
    trace: Callable[..., Program], key: Hashable, values: Sequence[Value], ndim: int, pairs: Neighborhood | None
) -> tuple[Tensor, ...]:
    first: Any = values[0]
    inputs = [x if isinstance(x, Tensor) else first.new_full((), x) for x in values]
    inputs = [x.to(first.device, torch.bool if x.dtype == torch.bool else first.dtype) for x in inputs]
    program = trace(key, ("image", *(_kind(x, ndim) for x in inputs[1:])), first.dtype)
    shapes = [x.shape for x in inputs if x.ndim and x.shape != first.shape]
    if pairs is not None and pairs.votes is not None:
        shapes.append(pairs.votes.select(-ndim - 1, 0).shape)
    shape = torch.Size(np.broadcast_shapes(first.shape, *shapes)) if shapes else first.shape
    if torch.is_grad_enabled() and any(x.requires_grad for x in inputs):
        return _Fused.apply(program, (shape, ndim, pairs), *inputs)
    return tuple(_run(program, inputs, shape, ndim, pairs))


@functools.cache
def _traced(formula: Callable[..., Any], kinds: tuple[str, ...], dtype: torch.dtype) -> Program:
    results = formula(*input_terms(kinds, dtype, 0))
    terms: Sequence[Term] = results if isinstance(results, tuple) else (results,)
    return Program(kinds, tuple(Output((term.number(term),), is_total=term.is_mask) for term in terms), dtype)


def elementwise(formula: Callable[..., Any], ndim: int, x: Tensor, *others: Value) -> Any:
    """``formula(x, *others)``, whose samples have ``ndim`` axes. Of a mask among the results, only ``any()`` holds."""
    same = all(t.dtype in (x.dtype, torch.bool) or not t.ndim for t in others if isinstance(t, Tensor))
    if not (same and can_fuse(x, *others) and (x.numel() >= _WORTH_FUSING or x.device.type != "cpu")):
        return formula(x, *others)
    results = _call(_traced, formula, (x, *others), ndim, None)
    return results if len(results) > 1 else results[0]


@functools.cache
def _traced_over_pairs(key: tuple[Any, ...], kinds: tuple[str, ...], dtype: torch.dtype) -> Program:
    formula, *options = key
    return Program(kinds, tuple(formula(input_terms(kinds, dtype, 0), input_terms(kinds, dtype, 1), *options)), dtype)


def over_pairs(
    formula: PairFormula, options: tuple[Hashable, ...], pairs: Neighborhood, values: Sequence[Value]
) -> tuple[Tensor, ...]:
    """For each output and each pixel, the weighted sum over its pairs. ``can_fuse(*values)`` must hold."""
    return _call(_traced_over_pairs, (formula, *options), values, len(pairs.shifts[0]), pairs)
