"""Reverse-mode derivatives of a traced formula, as further terms. At kinks and ties they follow torch."""

from collections.abc import Callable, Sequence
from typing import Any

from diffrecon._kernels.formulas.terms import Term, in_order, where


def _to_larger(pull: Term, a: Term, b: Term) -> Term:
    return where(a > b, pull, where(a < b, 0, pull * 0.5))


#: From the gradient of a step's result, that result and its operands, to the gradient of each operand.
_RULES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda pull, _, a, b: (pull, pull),
    "sub": lambda pull, _, a, b: (pull, -pull),
    "mul": lambda pull, _, a, b: (pull * b, pull * a),
    "div": lambda pull, result, a, b: (pull / b, -(pull / b) * result),
    "abs": lambda pull, _, a: (where(a > 0, pull, where(a < 0, -pull, 0)),),
    "sqrt": lambda pull, result, a: (pull * 0.5 / result,),
    "log1p": lambda pull, _, a: (pull / (1 + a),),
    "softplus": lambda pull, _, a: (pull * a.apply("sigmoid", a),),
    "sigmoid": lambda pull, result, a: (pull * (result * (1 - result)),),
    "maximum": lambda pull, _, a, b: (_to_larger(pull, a, b), _to_larger(pull, b, a)),
    "minimum": lambda pull, _, a, b: (_to_larger(pull, b, a), _to_larger(pull, a, b)),
    "where": lambda pull, _, mask, a, b: (0, where(mask, pull, 0), where(mask, 0, pull)),
}


def derivatives(result: Term, inputs: Sequence[Term]) -> list[Term]:
    """Of ``result`` by each of these terms, which need not be the formula's own inputs."""
    zero = result.number(0)
    pulls = {result: result.number(1)}
    for term in reversed(in_order([result])):
        if term in pulls and term.step in _RULES and not any(term is given for given in inputs):
            for operand, pull in zip(term.operands, _RULES[term.step](pulls[term], term, *term.operands)):
                pulls[operand] = pulls.get(operand, zero) + pull
    return [pulls.get(given, zero) for given in inputs]
