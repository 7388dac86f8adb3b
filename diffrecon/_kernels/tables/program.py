"""What a back end gets of a fused formula."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffrecon._kernels.formulas.derivatives import derivatives
from diffrecon._kernels.formulas.terms import Term


class Output(NamedTuple):
    """What a pixel gets: one term, or over pairs one for being the first pixel and one for being the second."""

    terms: tuple[Term, ...]
    is_total: bool = False  # then it is summed over each sample


@dataclass(frozen=True, eq=False)
class Program:
    """Each input is an ``"image"``, a ``"mask"`` of the same shape, or a ``"scalar"`` for each sample."""

    inputs: tuple[str, ...]
    outputs: tuple[Output, ...]
    dtype: torch.dtype

    @property
    def sides(self) -> int:
        return len(self.outputs[0].terms)


@dataclass(frozen=True, eq=False)
class Neighborhood:
    """Unordered pairs of pixels. The first of a pair lies at one of ``shifts`` from the second.

    Attributes:
        shifts: In array order.
        weights: One for each shift.
        votes: None, or bytes ``(..., shifts, *image)`` that further weight each pair, stored at its second pixel.
    """

    shifts: tuple[tuple[int, ...], ...]
    weights: tuple[float, ...]
    votes: Tensor | None = None


def laid_out(x: Tensor, batch: Sequence[int], sample: Sequence[int]) -> tuple[Tensor, int]:
    """The values in one piece, and the step from sample to sample, which is zero if all share them."""
    is_shared = x.shape[: -len(sample)].numel() == 1
    shape = (*(x.shape[: -len(sample)] if is_shared else batch), *sample)
    x = x if x.shape == shape else x.expand(shape)
    return x.resolve_neg().contiguous(), 0 if is_shared else math.prod(sample)


def input_terms(kinds: Sequence[str], dtype: torch.dtype, side: int) -> list[Term]:
    """Both sides of a pair share the scalars."""
    return [Term(kind, (), dtype, (k, 0 if kind == "scalar" else side)) for k, kind in enumerate(kinds)]


@functools.cache
def backward_program(program: Program, pulled: tuple[bool, ...], wanted: tuple[bool, ...]) -> Program:
    """From the inputs and the gradients of the ``pulled`` outputs, to the gradients of the ``wanted`` inputs."""
    outputs = [output for output, is_pulled in zip(program.outputs, pulled) if is_pulled]
    kinds = (*program.inputs, *("scalar" if output.is_total else "image" for output in outputs))
    sides = [input_terms(kinds, program.dtype, side) for side in range(program.sides)]
    zero = loss = sides[0][0].number(0)
    for k, output in enumerate(outputs, len(program.inputs)):
        for side, term in zip(sides, output.terms):
            loss = loss + side[k] * term
    chosen = [k for k, is_wanted in enumerate(wanted) if is_wanted]
    slopes = iter(derivatives(loss, [side[k] for k in chosen for side in sides]))
    results = []
    for k in chosen:
        first, *second = (next(slopes) for _ in sides)
        is_scalar = kinds[k] == "scalar"  # whose gradient counts once for each pair, and not once for each side
        results.append(Output((first, *([zero] * len(second) if is_scalar else second)), is_scalar))
    return Program(kinds, tuple(results), program.dtype)
