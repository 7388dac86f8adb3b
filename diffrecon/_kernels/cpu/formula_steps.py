"""The steps of a traced formula as LLVM's vector instructions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from diffrecon._kernels.formulas.terms import Term, in_order


class Steps:
    """Emits arithmetic on vectors of ``lanes`` floats of ``bits`` each.

    With ``reciprocals``, all quotients by one denominator share one division, and differ from torch's by rounding.
    """

    def __init__(self, builder: ir.IRBuilder, bits: int, lanes: int, reciprocals: bool) -> None:
        self.code, self.bits, self.lanes, self.reciprocals = builder, bits, lanes, reciprocals
        self.real = ir.FloatType() if bits == 32 else ir.DoubleType()
        self.vector, self.wholes = ir.VectorType(self.real, lanes), ir.VectorType(ir.IntType(bits), lanes)
        self.mantissa, self.bias = (23, 127) if bits == 32 else (52, 1023)

    def constant(self, value: float) -> Any:
        return self.vector([value] * self.lanes)

    def whole(self, value: int) -> Any:
        return self.wholes([value] * self.lanes)

    def spread(self, scalar: Any) -> Any:
        kind, places = ir.VectorType(scalar.type, self.lanes), ir.VectorType(ir.IntType(32), self.lanes)
        first = self.code.insert_element(kind(ir.Undefined), scalar, ir.IntType(32)(0))
        return self.code.shuffle_vector(first, first, places(None))

    def evaluate(self, results: Sequence[Term], known: dict[Any, Any], read: Callable[[Term], Any]) -> list[Any]:
        """``known`` holds the values that are at hand, and gets the new ones. ``read`` gives an input's."""
        for term in in_order(results):
            if term in known:
                continue
            operands = [known[operand] for operand in term.operands]
            if term.step == "constant":
                known[term] = self.constant(term.detail)
            elif not operands:
                known[term] = read(term)
            elif term.step == "div" and self.reciprocals:
                known[term] = self.code.fmul(operands[0], self.reciprocal(term.operands[1], known))
            else:
                known[term] = self._step(term.step, *operands)
        return [known[result] for result in results]

    def reciprocal(self, term: Term, known: dict[Any, Any]) -> Any:
        if (key := ("reciprocal", term)) not in known:
            known[key] = self.code.fdiv(self.constant(1), known[term])
        return known[key]

    def _step(self, step: str, *x: Any) -> Any:
        code = self.code
        if step in ("add", "sub", "mul", "div"):
            return getattr(code, f"f{step}")(*x)
        if step in ("less", "less_equal"):
            return code.fcmp_ordered("<" if step == "less" else "<=", *x)
        if step in ("and", "or", "not"):
            return getattr(code, f"{step}_")(*x)
        if step in ("maximum", "minimum"):
            extreme = self._larger(*x) if step == "maximum" else self._smaller(*x)
            return code.select(code.fcmp_unordered("uno", x[0], x[0]), x[0], extreme)  # NaN stays, as in torch
        if step in ("abs", "sqrt"):
            return self._intrinsic("fabs" if step == "abs" else step, *x)
        return code.select(*x) if step == "where" else x[0] if step == "detach" else getattr(self, f"_{step}")(*x)

    def _intrinsic(self, name: str, *x: Any) -> Any:
        module, name = self.code.module, f"llvm.{name}.v{self.lanes}f{self.bits}"
        function = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(self.vector, [self.vector] * len(x)), name
        )
        return self.code.call(function, x)

    def _larger(self, a: Any, b: Any) -> Any:
        return self.code.select(self.code.fcmp_ordered(">", a, b), a, b)

    def _smaller(self, a: Any, b: Any) -> Any:
        return self.code.select(self.code.fcmp_ordered("<", a, b), a, b)

    def _polynomial(self, x: Any, coefficients: Sequence[float]) -> Any:
        total, *others = map(self.constant, reversed(coefficients))
        for coefficient in others:
            total = self._intrinsic("fmuladd", total, x, coefficient)
        return total

    def _decay(self, x: Any) -> Any:
        """``exp(-x)``. It stops short of the ends of the range, where the processor would slow down."""
        code, limit = self.code, self.constant(self.bias / 3)
        power = code.fmul(x, self.constant(-1 / math.log(2)))
        power = self._smaller(limit, self._larger(code.fneg(limit), power))
        # Adding this rounds to a whole number, and leaves it in the lowest bits with the exponent's bias.
        rounding = self.constant(1.5 * 2**self.mantissa + self.bias)
        rounded = code.fadd(power, rounding)
        scale = code.shl(code.bitcast(rounded, self.wholes), self.whole(self.mantissa))
        series = [math.log(2) ** k / math.factorial(k) for k in range(7 if self.bits == 32 else 14)]
        fraction = self._polynomial(code.fsub(power, code.fsub(rounded, rounding)), series)
        return code.fmul(fraction, code.bitcast(scale, self.vector))

    def _sigmoid(self, x: Any) -> Any:
        return self.code.fdiv(self.constant(1), self.code.fadd(self.constant(1), self._decay(x)))

    def _softplus(self, x: Any) -> Any:
        return self.code.fadd(self._larger(self.constant(0), x), self._log1p(self._decay(self._intrinsic("fabs", x))))

    def _log1p(self, x: Any) -> Any:
        """``1 + x`` is split into a power of two and a factor near one, whose logarithm is twice an artanh."""
        code, one, mantissa = self.code, self.constant(1), self.whole(self.mantissa)
        total = code.fadd(one, x)
        bits = code.bitcast(total, self.wholes)
        power = code.ashr(code.sub(bits, code.bitcast(self.constant(0.5**0.5), self.wholes)), mantissa)
        factor = code.bitcast(code.sub(bits, code.shl(power, mantissa)), self.vector)
        ratio = code.fdiv(code.fsub(factor, one), code.fadd(factor, one))
        series = [2 / (2 * k + 1) for k in range(5 if self.bits == 32 else 11)]
        lost = code.fdiv(code.fsub(x, code.fsub(total, one)), total)  # in rounding the sum
        near = self._intrinsic("fmuladd", ratio, self._polynomial(code.fmul(ratio, ratio), series), lost)
        return self._intrinsic("fmuladd", code.sitofp(power, self.vector), self.constant(math.log(2)), near)
