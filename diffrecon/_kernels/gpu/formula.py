"""Writing a traced formula out as one Triton kernel, with a thread for each pixel, and running it.

Over pairs, each pixel works out its own share of every pair that it is in. That doubles the arithmetic, and needs no
atomics.
"""

import functools
import hashlib
import linecache
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from diffrecon._kernels.formulas.terms import Term, in_order
from diffrecon._kernels.gpu import formula_steps
from diffrecon._kernels.gpu.launch import block_size, items, launch
from diffrecon._kernels.tables.program import Neighborhood, Program, laid_out


def _read(program: Program, k: int, place: str) -> str:
    value = f"tl.load(input{k} + sample * step{k}{'' if program.inputs[k] == 'scalar' else ' + ' + place})"
    return f"{value} != 0" if program.inputs[k] == "mask" else value


def _steps(program: Program, results: Sequence[Term], own: int, prefix: str) -> tuple[list[str], list[str]]:
    """The lines that compute these terms for a pixel on side ``own`` of a pair, and the terms' names."""
    names, lines = dict[Term, str](), []
    for term in in_order(results):
        if term.step == "constant":
            value = f"tl.full((), float('{term.detail!r}'), real)"
        elif term.operands:
            value = formula_steps.STEPS[term.step].format(*map(names.get, term.operands))
        else:
            k, side = term.detail
            value = f"own{k}" if side == own or term.step == "scalar" else _read(program, k, "other")
        names[term] = f"{prefix}{len(names)}"
        lines.append(f"{names[term]} = {value}")
    return lines, [names[result] for result in results]


def _over_pairs(program: Program, voted: bool) -> Iterator[str]:
    yield "for pair in range(pairs):"
    for side, (sign, second) in enumerate([(-1, "other"), (1, "item")]):
        lines, names = _steps(program, [output.terms[side] for output in program.outputs], side, f"side{side}_")
        votes = f" * tl.load(votes + sample * vote_step + tl.cast(pair, INDEX) * count + {second}).to(real)"
        yield f"    other, inside = partner(item, shifts + 3 * pair, {sign}, shape)"
        yield f"    weight = tl.load(weights + pair){votes * voted}"
        yield from (f"    {line}" for line in lines)
        yield from (f"    sum{k} += tl.where(inside, weight * {name}, 0.0)" for k, name in enumerate(names))


def _body(program: Program, voted: bool) -> Iterator[str]:
    yield "item, live, sample = items(count, BLOCK, INDEX)"
    yield "real: tl.constexpr = output0.dtype.element_ty"
    yield from (f"own{k} = {_read(program, k, 'item')}" for k in range(len(program.inputs)))
    yield from (f"sum{k} = tl.zeros(item.shape, real)" for k in range(len(program.outputs)))
    if program.sides == 2:
        yield from _over_pairs(program, voted)
    else:
        lines, names = _steps(program, [output.terms[0] for output in program.outputs], 0, "term")
        yield from lines
        yield from (f"sum{k} += {name}" for k, name in enumerate(names))
    for k, output in enumerate(program.outputs):
        if output.is_total:
            yield f"tl.store(output{k} + tl.program_id(0), tl.sum(tl.where(live, sum{k}, 0.0)))"
        else:
            yield f"tl.store(output{k} + sample * count + item, sum{k}, live)"


@functools.cache
def _compiled(program: Program, voted: bool) -> Any:
    names = [f"output{k}" for k in range(len(program.outputs))]
    names += [f"input{k}, step{k}" for k in range(len(program.inputs))]
    names += ["shape, pairs, shifts, weights"] * (program.sides == 2) + ["votes, vote_step"] * voted
    name = "pair_formula" if program.sides == 2 else "formula"
    head = f"def {name}(count, {', '.join(names)}, BLOCK: tl.constexpr, INDEX: tl.constexpr):\n"
    source = head + "".join(f"    {line}\n" for line in _body(program, voted))
    # Triton compiles a function from its text, which it looks up by the name of its file.
    file = f"diffrecon-formula-{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    scope = vars(formula_steps) | {"tl": tl, "items": items}
    exec(compile(source, file, "exec"), scope)
    return triton.jit(scope[name])


@functools.cache
def _tables(shifts: tuple[Any, ...], weights: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Any:
    steps = torch.tensor([(0, 0, *shift)[-3:] for shift in shifts], dtype=torch.int32, device="cpu")
    return steps.to(device), torch.tensor(weights, dtype=dtype, device="cpu").to(device)


def run(
    program: Program, inputs: Sequence[Tensor], shape: torch.Size, ndim: int, pairs: Neighborhood | None
) -> list[Tensor]:
    (batch, sample), like = (shape[:-ndim], shape[-ndim:]), inputs[0]
    arguments: list[Any] = []
    for kind, x in zip(program.inputs, inputs):
        x = x.view(torch.uint8) if kind == "mask" else x
        arguments += laid_out(x.to(like.device), batch, (1,) * ndim if kind == "scalar" else sample)
    if pairs is not None:
        tables = _tables(pairs.shifts, pairs.weights, program.dtype, like.device)
        arguments += (1, 1, *sample)[-3:], len(pairs.shifts), *tables
        if pairs.votes is not None:
            arguments += laid_out(pairs.votes, batch, (len(pairs.shifts), *sample))
    blocks = math.ceil(sample.numel() / block_size(like.device))
    outputs = [like.new_empty((*batch, blocks) if output.is_total else shape) for output in program.outputs]
    kernel = _compiled(program, pairs is not None and pairs.votes is not None)
    launch(kernel, sample.numel(), batch.numel(), *outputs, *arguments)
    return [
        x.sum(-1).view(*batch, *(1,) * ndim) if output.is_total else x for x, output in zip(outputs, program.outputs)
    ]
