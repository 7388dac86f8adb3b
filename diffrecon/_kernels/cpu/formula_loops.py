"""The loops around a traced formula, as an LLVM function ``kernel(first, last, arguments)``.

It works through rows ``first:last`` of all samples, a vector at a time. Over pairs, each pixel gathers from its
neighbours on both sides, so no two threads write the same place and the sums do not depend on their number.

``arguments`` holds 64-bit integers: those of ``HEAD``, then three for each input (its address, its step from sample to
sample and its length), and then each output's address. A total has one double for each row.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

from diffrecon._kernels.cpu.formula_steps import Steps
from diffrecon._kernels.formulas.terms import Term, in_order
from diffrecon._kernels.tables.program import Program

#: The last row of a sample may be short. ``shifts`` has three integers for each of ``count``, and ``weights`` a double.
HEAD = ("size", "depth", "height", "width", "count", "shifts", "weights", "votes", "votes_step", "votes_length")
_LONG, _INT, _BYTE, _DOUBLE = ir.IntType(64), ir.IntType(32), ir.IntType(8), ir.DoubleType()


class Loops:
    def __init__(self, program: Program, lanes: int, voted: bool) -> None:
        self.program, self.lanes, self.voted, self.module = program, lanes, voted, ir.Module()
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [_LONG] * 3), "kernel")
        self.code = ir.IRBuilder(function.append_basic_block())
        self.steps = Steps(self.code, 8 * program.dtype.itemsize, lanes, reciprocals=program.sides > 1)
        first, last, arguments = function.args
        count = len(HEAD) + 3 * len(program.inputs) + len(program.outputs)
        values = iter([self._read(arguments, _LONG(k), _LONG) for k in range(count)])
        self.head = {name: next(values) for name in HEAD}
        self.inputs = [(next(values), next(values), next(values)) for _ in program.inputs]
        self.outputs = list(values)
        self._loop(first, last, 1, [], lambda row, _: self._row(row))
        self.code.ret_void()

    def _loop(self, start: Any, stop: Any, step: int, carried: Sequence[Any], body: Callable[..., Any]) -> list[Any]:
        """``carried = body(index, carried)`` for each index of a range."""
        code, before = self.code, self.code.block
        test, inside, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        index, *values = phis = [code.phi(value.type) for value in (start, *carried)]
        code.cbranch(code.icmp_signed("<", index, stop), inside, after)
        code.position_at_end(inside)
        results = body(index, values) or []
        for phi, first, following in zip(phis, (start, *carried), (code.add(index, _LONG(step)), *results)):
            phi.add_incoming(first, before)
            phi.add_incoming(following, code.block)
        code.branch(test)
        code.position_at_end(after)
        return values

    def _choose(self, test: Any, usual: Callable[[], Any], other: Callable[[], Any]) -> list[Any]:
        ends = []
        with self.code.if_else(test, likely=True) as branches:
            for branch, body in zip(branches, (usual, other)):
                with branch:
                    ends.append((body() or [], self.code.block))
        phis = [self.code.phi(value.type) for value in ends[0][0]]
        for values, block in ends:
            for phi, value in zip(phis, values):
                phi.add_incoming(value, block)
        return phis

    def _pointer(self, address: Any, index: Any, kind: Any, element: Any) -> Any:
        size = element.width // 8 if isinstance(element, ir.IntType) else 4 if element == ir.FloatType() else 8
        return self.code.inttoptr(self.code.add(address, self.code.mul(index, _LONG(size))), kind.as_pointer())

    def _read(self, address: Any, index: Any, kind: Any) -> Any:
        return self.code.load(self._pointer(address, index, kind, getattr(kind, "element", kind)), align=1)

    def _write(self, address: Any, index: Any, value: Any) -> None:
        self.code.store(value, self._pointer(address, index, value.type, getattr(value.type, "element", value.type)), 1)

    def _load(self, address: Any, index: Any, length: Any, element: Any) -> Any:
        """A vector from an array. Lanes beyond its ends get its first entry."""
        code, kind = self.code, ir.VectorType(element, self.lanes)

        def by_lane(lane: Any, carried: list[Any]) -> list[Any]:
            place = code.add(index, lane)
            place = code.select(code.icmp_unsigned("<", place, length), place, _LONG(0))
            return [code.insert_element(carried[0], self._read(address, place, element), lane)]

        room = code.sub(code.sub(length, _LONG(self.lanes)), index)
        return self._choose(
            code.icmp_signed(">=", code.or_(index, room), _LONG(0)),
            lambda: [self._read(address, index, kind)],
            lambda: self._loop(_LONG(0), _LONG(self.lanes), 1, [kind(None)], by_lane),
        )[0]

    def _store(self, address: Any, index: Any, vector: Any, count: Any) -> None:
        """The first ``count`` lanes."""

        def by_lane(lane: Any, _: Any) -> None:
            self._write(address, self.code.add(index, lane), self.code.extract_element(vector, lane))

        self._choose(
            self.code.icmp_signed(">=", count, _LONG(self.lanes)),
            lambda: self._write(address, index, vector),
            lambda: self._loop(_LONG(0), count, 1, [], by_lane),
        )

    def _input(self, term: Term, place: Any) -> Any:
        """At this place within the present sample."""
        code, (address, step, length) = self.code, self.inputs[term.detail[0]]
        start = code.mul(self.sample, step)
        if term.step == "scalar":
            return self.steps.spread(self._narrowed(self._read(address, start, _DOUBLE)))
        values = self._load(address, code.add(start, place), length, _BYTE if term.step == "mask" else self.steps.real)
        return code.icmp_unsigned("!=", values, values.type(None)) if term.step == "mask" else values

    def _narrowed(self, double: Any) -> Any:
        return self.code.fptrunc(double, self.steps.real)

    def _within(self, column: Any, width: Any) -> Any:
        """Which lanes of a vector that begins at this column lie in the row."""
        first, end = (self.steps.spread(self.code.trunc(value, _INT)) for value in (column, width))
        return self.code.icmp_unsigned("<", self.code.add(first, first.type(list(range(self.lanes)))), end)

    def _settled(self) -> dict[Any, Any]:
        """The steps that follow from the scalars alone."""
        settled: dict[Term, None] = {}
        steps = in_order(term for output in self.program.outputs for term in output.terms)
        for term in steps:
            if term.step not in ("image", "mask") and all(operand in settled for operand in term.operands):
                settled[term] = None
        known: dict[Any, Any] = {}
        self.steps.evaluate(list(settled), known, lambda term: self._input(term, None))
        for term in steps:
            if term.step == "div" and self.steps.reciprocals and term.operands[1] in settled:
                self.steps.reciprocal(term.operands[1], known)
        return known

    def _row(self, row: Any) -> None:
        code, head, outputs, zero = self.code, self.head, self.program.outputs, self.steps.constant(0)
        rows = code.mul(head["depth"], head["height"])
        self.sample, line = code.sdiv(row, rows), code.srem(row, rows)
        self.z, self.y = code.sdiv(line, head["height"]), code.srem(line, head["height"])
        start, self.known = code.mul(line, head["width"]), self._settled()
        left = code.sub(head["size"], start)
        width = code.select(code.icmp_signed("<", left, head["width"]), left, head["width"])

        def vector(column: Any, totals: list[Any]) -> list[Any]:
            place, sums = code.add(start, column), list[Any]()
            results = self._own(place) if self.program.sides == 1 else self._gathered(place, column)
            for output, address, result in zip(outputs, self.outputs, results):
                if output.is_total:
                    sums.append(code.fadd(totals[len(sums)], code.select(self._within(column, width), result, zero)))
                else:
                    index = code.add(code.mul(self.sample, head["size"]), place)
                    self._store(address, index, result, code.sub(width, column))
            return sums

        totalled = [address for output, address in zip(outputs, self.outputs) if output.is_total]
        for address, sums in zip(totalled, self._loop(_LONG(0), width, self.lanes, [zero] * len(totalled), vector)):
            total = _DOUBLE(0)
            for lane in range(self.lanes):
                total = code.fadd(total, code.fpext(code.extract_element(sums, _INT(lane)), _DOUBLE))
            self._write(address, row, total)

    def _own(self, place: Any) -> list[Any]:
        terms = [output.terms[0] for output in self.program.outputs]
        return self.steps.evaluate(terms, dict(self.known), lambda term: self._input(term, place))

    def _gathered(self, place: Any, column: Any) -> list[Any]:
        """The sums over all pairs that these pixels belong to."""
        code, head = self.code, self.head

        def pair(k: Any, sums: list[Any]) -> list[Any]:
            shift = [
                self._read(head["shifts"], code.add(code.mul(k, _LONG(3)), _LONG(axis)), _LONG) for axis in range(3)
            ]
            for side, way in enumerate(([code.neg(step) for step in shift], shift)):
                if not all(output.terms[side].equals(0) for output in self.program.outputs):
                    sums = self._add_neighbour(sums, k, side, way, place, column)
            return sums

        return self._loop(_LONG(0), head["count"], 1, [self.steps.constant(0)] * len(self.outputs), pair)

    def _add_neighbour(self, sums: list[Any], k: Any, side: int, way: list[Any], place: Any, column: Any) -> list[Any]:
        """These pixels are the pair's first if ``side`` is 0, and the neighbour lies ``way`` from them."""
        code, head, steps, (dz, dy, dx) = self.code, self.head, self.steps, way
        other = code.add(place, code.add(code.mul(code.add(code.mul(dz, head["height"]), dy), head["width"]), dx))
        places = (other, place) if side else (place, other)

        def add() -> list[Any]:
            weight = steps.spread(self._narrowed(self._read(head["weights"], k, _DOUBLE)))
            if self.voted:
                first = code.add(code.mul(self.sample, head["votes_step"]), code.mul(k, head["size"]))
                votes = self._load(head["votes"], code.add(first, places[1]), head["votes_length"], _BYTE)
                weight = code.fmul(weight, code.uitofp(votes, steps.vector))
            terms = [output.terms[side] for output in self.program.outputs]
            shares = steps.evaluate(terms, dict(self.known), lambda term: self._input(term, places[term.detail[1]]))
            inside = self._within(code.add(column, dx), head["width"])
            shares = [code.select(inside, code.fmul(weight, share), steps.constant(0)) for share in shares]
            return [code.fadd(total, share) for total, share in zip(sums, shares)]

        in_depth = code.icmp_unsigned("<", code.add(self.z, dz), head["depth"])
        in_height = code.icmp_unsigned("<", code.add(self.y, dy), head["height"])
        return self._choose(code.and_(in_depth, in_height), add, lambda: sums)
