"""Explicit SIMD vectors for Numba, which does not vectorise ray marching by itself.

Everything but ``pick`` is generic LLVM and runs on any processor. A vector's length must be known at compile time, so
it travels as the length of a tuple: ``lanes = (0,) * 16``. Scalars mix freely with vectors and take their type.
Memory is addressed by flat index, unchecked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, overload, register_model

from diffrecon._kernels.cpu.runtime import inline

#: The system, the processor and its features, as Numba compiles for them.
PROCESSOR = cpu_target.target_context.codegen().magic_tuple()
_FEATURES = PROCESSOR[2].split(",")
#: How many float32 values one permute instruction picks at once, or zero if there is no such instruction.
PERMUTE_LANES = 16 if "+avx512f" in _FEATURES else 8 if "+avx2" in _FEATURES else 0
#: A small whole number added to this float32 stands in its lowest bits.
INTEGERS = 1.5 * 2**23
_INT = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"{dtype}x{count}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _instruction(describe: Callable[..., Any]) -> Any:
    """An intrinsic, from a function of the argument types that returns the result type and ``emit(code, *values)``."""

    def define(_: Any, *kinds: Any) -> Any:
        result, emit = describe(*kinds)

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = cgutils.unpack_tuple(builder, packed[0])
            return emit(_Code(context, builder), *(_Value(k, v) for k, v in zip(kinds, values)))

        return result(types.StarArgTuple.from_types(kinds)), generate

    define.__name__ = define.__qualname__ = describe.__name__
    define.__doc__ = describe.__doc__
    return intrinsic(define)


class _Value:
    def __init__(self, kind: Any, code: Any) -> None:
        self.kind, self.code = kind, code


class _Code:
    """The few building blocks that the instructions share."""

    def __init__(self, context: Any, builder: Any) -> None:
        self.context, self.builder, self.type = context, builder, context.get_value_type

    def vector(self, value: _Value, kind: Vector) -> Any:
        if isinstance(value.kind, Vector):
            return value.code
        scalar = self.context.cast(self.builder, value.code, value.kind, kind.dtype)
        first = self.builder.insert_element(ir.Constant(self.type(kind), ir.Undefined), scalar, _INT(0))
        return self.shuffle(first, first, [0] * kind.count)

    def shuffle(self, a: Any, b: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(order)), order))

    def address(self, memory: _Value, index: _Value, kind: Vector) -> Any:
        data = memory.code
        if isinstance(memory.kind, types.Array):
            data = self.context.make_array(memory.kind)(self.context, self.builder, data).data
        offset = self.context.cast(self.builder, index.code, index.kind, types.intp)
        return self.builder.bitcast(self.builder.gep(data, [offset]), self.type(kind).as_pointer())

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(result, [a.type for a in arguments])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), arguments)

    def generic(self, name: str, kind: Vector, *arguments: Any) -> Any:
        return self.call(f"llvm.{name}.v{kind.count}f{kind.dtype.bitwidth}", self.type(kind), *arguments)


def _elementwise(name: str, emit: Callable[..., Any]) -> Any:
    def describe(*kinds: Any) -> Any:
        kind = next(k for k in kinds if isinstance(k, Vector))
        return kind, lambda code, *values: emit(code, kind, *(code.vector(v, kind) for v in values))

    describe.__name__ = name
    return _instruction(describe)


def _arithmetic(symbol: Any, real: str, whole: str) -> None:
    def emit(code: _Code, kind: Vector, a: Any, b: Any) -> Any:
        return getattr(code.builder, real if isinstance(kind.dtype, types.Float) else whole)(a, b)

    instruction = _elementwise(real, emit)

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the two signatures identical
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: instruction(a, b)
        return None


_arithmetic(operator.add, "fadd", "add")
_arithmetic(operator.sub, "fsub", "sub")
_arithmetic(operator.mul, "fmul", "mul")
_arithmetic(operator.truediv, "fdiv", "sdiv")

fma = _elementwise("fma", lambda code, kind, a, b, c: code.generic("fmuladd", kind, a, b, c))
floor = _elementwise("floor", lambda code, kind, a: code.generic("floor", kind, a))
sqrt = _elementwise("sqrt", lambda code, kind, a: code.generic("sqrt", kind, a))
absolute = _elementwise("absolute", lambda code, kind, a: code.generic("fabs", kind, a))
minimum = _elementwise("minimum", lambda c, _, a, b: c.builder.select(c.builder.fcmp_ordered("<", a, b), a, b))
maximum = _elementwise("maximum", lambda c, _, a, b: c.builder.select(c.builder.fcmp_ordered(">", a, b), a, b))
#: One where the first is less than the second, and else zero.
less = _elementwise("less", lambda c, kind, a, b: c.builder.uitofp(c.builder.fcmp_ordered("<", a, b), c.type(kind)))


@_instruction
def scratch(like: Any, size: Any) -> Any:
    """Uninitialised stack memory for ``len(size)`` vectors of the type of ``like``."""

    def emit(code: _Code, *_: _Value) -> Any:
        memory = cgutils.alloca_once(code.builder, ir.ArrayType(code.type(like), size.count))
        return code.builder.bitcast(memory, code.type(like.dtype).as_pointer())

    return types.CPointer(like.dtype), emit


@_instruction
def full(memory: Any, value: Any, lanes: Any) -> Any:
    """A constant vector of the element type of ``memory``."""
    kind = Vector(memory.dtype, lanes.count)
    return kind, lambda code, _, value, __: code.vector(value, kind)


@_instruction
def ramp(memory: Any, lanes: Any) -> Any:
    """0, 1, 2, ... in the element type of ``memory``."""
    kind = Vector(memory.dtype, lanes.count)
    return kind, lambda code, *_: ir.Constant(code.type(kind), list(range(lanes.count)))


@_instruction
def load(memory: Any, index: Any, lanes: Any) -> Any:
    kind = Vector(memory.dtype, lanes.count)
    return kind, lambda code, memory, index, _: code.builder.load(code.address(memory, index, kind), align=4)


@_instruction
def store(memory: Any, index: Any, vector: Any) -> Any:
    def emit(code: _Code, memory: _Value, index: _Value, value: _Value) -> None:
        code.builder.store(value.code, code.address(memory, index, vector), align=4)

    return types.void, emit


@_instruction
def lane(vector: Any, index: Any) -> Any:
    return vector.dtype, lambda code, vector, index: code.builder.extract_element(vector.code, index.code)


@_instruction
def to_int(vector: Any) -> Any:
    kind = Vector(types.int32, vector.count)
    return kind, lambda code, value: code.builder.fptosi(value.code, code.type(kind))


@_instruction
def bits(vector: Any) -> Any:
    """Float32 values, read as integers."""
    kind = Vector(types.int32, vector.count)
    return kind, lambda code, value: code.builder.bitcast(value.code, code.type(kind))


@_instruction
def interleave(a: Any, b: Any) -> Any:
    """a0, b0, a1, b1, ..."""
    order = [k // 2 + k % 2 * a.count for k in range(2 * a.count)]
    return Vector(a.dtype, 2 * a.count), lambda code, a, b: code.shuffle(a.code, b.code, order)


@_instruction
def join(a: Any, b: Any) -> Any:
    """One vector followed by the other."""
    return Vector(a.dtype, 2 * a.count), lambda code, a, b: code.shuffle(a.code, b.code, list(range(2 * a.kind.count)))


@inline
def twice(a: Any) -> Any:
    return join(a, a)


@_instruction
def fold(a: Any) -> Any:
    """The sum of the two halves."""
    half = a.count // 2

    def emit(code: _Code, v: _Value) -> Any:
        return code.builder.fadd(*(code.shuffle(v.code, v.code, list(range(k, k + half))) for k in (0, half)))

    return Vector(a.dtype, half), emit


@_instruction
def total(a: Any) -> Any:
    """The sum of all lanes, whose number is a power of two."""

    def emit(code: _Code, v: _Value) -> Any:
        sums = v.code
        while (half := sums.type.count // 2) > 0:
            sums = code.builder.fadd(*(code.shuffle(sums, sums, list(range(k, k + half))) for k in (0, half)))
        return code.builder.extract_element(sums, _INT(0))

    return a.dtype, emit


@_instruction
def load_spread(memory: Any, index: Any, lanes: Any) -> Any:
    """Two neighbouring values, each repeated ``len(lanes)`` times."""
    pair, kind = Vector(memory.dtype, 2), Vector(memory.dtype, 2 * lanes.count)

    def emit(code: _Code, memory: _Value, index: _Value, _: _Value) -> Any:
        values = code.builder.load(code.address(memory, index, pair), align=4)
        return code.shuffle(values, values, [0] * lanes.count + [1] * lanes.count)

    return kind, emit


@_instruction
def pick(low: Any, high: Any, index: Any) -> Any:
    """Entries of the window ``low, high``, by index modulo its length. Needs ``PERMUTE_LANES`` float32 lanes."""

    def emit(code: _Code, a: _Value, b: _Value, where: _Value) -> Any:
        result = code.type(low)
        if low.count == 16:
            return code.call("llvm.x86.avx512.vpermi2var.ps.512", result, a.code, where.code, b.code)
        first, second = (code.call("llvm.x86.avx2.permps", result, half.code, where.code) for half in (a, b))
        upper = code.builder.shl(where.code, ir.Constant(where.code.type, [28] * 8))
        return code.builder.select(code.builder.icmp_signed("<", upper, ir.Constant(upper.type, None)), second, first)

    return low, emit


@_instruction
def _power_of_two(exponent: Any) -> Any:
    bits = exponent.dtype.bitwidth
    bias, shift = (127, 23) if bits == 32 else (1023, 52)

    def emit(code: _Code, value: _Value) -> Any:
        whole = ir.VectorType(ir.IntType(bits), exponent.count)
        biased = code.builder.add(code.builder.fptosi(value.code, whole), whole([bias] * exponent.count))
        return code.builder.bitcast(code.builder.shl(biased, whole([shift] * exponent.count)), code.type(exponent))

    return exponent, emit


def _exp_series(code: _Code, kind: Vector, x: Any) -> Any:
    """``2 ** x`` for ``|x| ≤ 1/2``, to the vector's own precision."""
    terms = [math.log(2) ** k / math.factorial(k) for k in range(7 if kind.dtype.bitwidth == 32 else 14)]
    total, *others = (code.type(kind)([term] * kind.count) for term in reversed(terms))
    for term in others:
        total = code.generic("fmuladd", kind, total, x, term)
    return total


_fraction_of_two = _elementwise("fraction_of_two", _exp_series)


@inline
def exp(x: Any) -> Any:
    x = minimum(maximum(x * (1 / math.log(2)), -100), 100)
    whole = floor(x + 0.5)
    return _fraction_of_two(x - whole) * _power_of_two(whole)


@inline
def arctan(x: Any) -> Any:
    for _ in range(3):  # each pass halves the angle, until the series converges to double precision
        x = x / (1 + sqrt(fma(x, x, 1)))
    square, series = x * x, x * 0
    for k in range(10, -1, -1):
        series = 1 / (2 * k + 1) - square * series
    return 8 * x * series
