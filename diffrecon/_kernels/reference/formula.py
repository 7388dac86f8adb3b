"""A traced formula in plain torch, step by step. Autograd can follow it to any order."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from diffrecon._kernels.formulas.terms import Term, in_order
from diffrecon._kernels.tables.program import Neighborhood, Program

_LINEAR_FROM = 40  # where softplus is its argument, in double precision too
_STEPS: dict[str, Callable[..., Tensor]] = {
    "less": operator.lt,
    "less_equal": operator.le,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "softplus": lambda x: torch.nn.functional.softplus(x, threshold=_LINEAR_FROM),
}


def _evaluate(results: Sequence[Term], sides: Sequence[Sequence[Tensor]], like: Tensor) -> list[Tensor]:
    values: dict[Term, Tensor] = {}
    for term in in_order(results):
        if term.step == "constant":
            values[term] = like.new_full((), term.detail)
        elif not term.operands:
            values[term] = sides[term.detail[1]][term.detail[0]]
        else:
            values[term] = (_STEPS.get(term.step) or getattr(torch, term.step))(*map(values.get, term.operands))
    return [values[result] for result in results]


def _reached(shift: Sequence[int]) -> Any:
    return (..., *(slice(step, None) if step >= 0 else slice(None, step) for step in shift))


def _over_pairs(program: Program, inputs: Sequence[Tensor], like: Tensor, pairs: Neighborhood) -> list[Tensor]:
    images, terms = [like] * len(program.outputs), [term for output in program.outputs for term in output.terms]
    for k, (shift, weight) in enumerate(zip(pairs.shifts, pairs.weights)):
        if any(abs(step) >= size for step, size in zip(shift[::-1], like.shape[::-1])):
            continue
        ends = shift, [-step for step in shift]
        sides = [
            [x if kind == "scalar" else x[_reached(end)] for kind, x in zip(program.inputs, inputs)] for end in ends
        ]
        votes = 1 if pairs.votes is None else pairs.votes.select(-len(shift) - 1, k)[_reached(ends[1])].to(like)
        for n, value in enumerate(_evaluate(terms, sides, like)):
            margins = [max(sign * step, 0) for step in ends[n % 2][::-1] for sign in (1, -1)]
            share = weight * votes * value + like[_reached(shift)]
            images[n // 2] = images[n // 2] + torch.nn.functional.pad(share, margins)
    return images


def run(
    program: Program, inputs: Sequence[Tensor], shape: torch.Size, ndim: int, pairs: Neighborhood | None
) -> list[Tensor]:
    """The outputs: each of this shape, or for a total with its last ``ndim`` sizes set to one."""
    zeros = torch.zeros((), dtype=program.dtype, device=inputs[0].device).expand(shape)
    if pairs is None:
        images = [zeros + x for x in _evaluate([output.terms[0] for output in program.outputs], [inputs], zeros)]
    else:
        images = _over_pairs(program, inputs, zeros, pairs)
    axes = tuple(range(-ndim, 0))
    return [x.sum(axes, keepdim=True) if output.is_total else x for x, output in zip(images, program.outputs)]
