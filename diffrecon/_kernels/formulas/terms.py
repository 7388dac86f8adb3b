"""Stand-ins for tensors. A formula that is called with them leaves the graph of its steps."""

import functools
import weakref
from collections.abc import Iterable
from typing import Any, ClassVar

import torch

_MASKS = ("less", "less_equal", "and", "or", "not", "mask")


@functools.cache
def _passes_at_bound() -> bool:
    """Whether torch's ``clamp`` passes a gradient on at the bound itself, which depends on its version."""
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros((), device="cpu", requires_grad=True)
        return bool(torch.autograd.grad(x.clamp_min(0), x)[0])


class Term:
    """One step of an elementwise formula. Equal steps are one object, so each is computed once.

    ``detail`` is a constant's value, or an input's number and its side of a pair.
    """

    _known: ClassVar[weakref.WeakValueDictionary[Any, "Term"]] = weakref.WeakValueDictionary()
    step: str
    operands: tuple["Term", ...]
    detail: Any
    dtype: torch.dtype

    def __new__(cls, step: str, operands: tuple["Term", ...], dtype: torch.dtype, detail: Any = None) -> "Term":
        if (term := cls._known.get(key := (step, operands, dtype, detail))) is None:
            term = cls._known[key] = super().__new__(cls)
            term.step, term.operands, term.dtype, term.detail = key
        return term

    @property
    def is_mask(self) -> bool:
        return self.step in _MASKS

    def equals(self, value: float) -> bool:
        return self.step == "constant" and self.detail == value

    def number(self, value: Any) -> "Term":
        """A number or a mask as an operand of arithmetic."""
        if not isinstance(value, Term):
            return Term("constant", (), self.dtype, float(value))
        return where(value, 1, 0) if value.is_mask else value

    def apply(self, step: str, *operands: Any) -> "Term":
        return Term(step, tuple(map(self.number, operands)), self.dtype)

    def __add__(self, other: Any) -> "Term":
        a, b = self.number(self), self.number(other)
        return b if a.equals(0) else a if b.equals(0) else self.apply("add", a, b)

    def __sub__(self, other: Any) -> "Term":
        return self.number(self) if self.number(other).equals(0) else self.apply("sub", self, other)

    def __mul__(self, other: Any) -> "Term":
        a, b = self.number(self), self.number(other)
        if a.equals(0) or b.equals(1):
            return a
        return b if b.equals(0) or a.equals(1) else self.apply("mul", a, b)

    def __truediv__(self, other: Any) -> "Term":
        return self if self.equals(0) else self.apply("div", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: Any) -> "Term":
        return self.number(other) - self

    def __rtruediv__(self, other: Any) -> "Term":
        return self.number(other) / self

    def __neg__(self) -> "Term":
        return 0 - self

    def __pow__(self, power: int) -> "Term":
        return self if power == 1 else self * self ** (power - 1)

    def __lt__(self, other: Any) -> "Term":
        return self.apply("less", self, other)

    def __le__(self, other: Any) -> "Term":
        return self.apply("less_equal", self, other)

    def __gt__(self, other: Any) -> "Term":
        return self.apply("less", other, self)

    def __ge__(self, other: Any) -> "Term":
        return self.apply("less_equal", other, self)

    def __and__(self, other: "Term") -> "Term":
        return Term("and", (self, other), self.dtype)

    def __or__(self, other: "Term") -> "Term":
        return Term("or", (self, other), self.dtype)

    def __invert__(self) -> "Term":
        return Term("not", (self,), self.dtype)

    def __bool__(self) -> bool:
        raise TypeError("a fused formula cannot branch on its values; use torch.where")

    def abs(self) -> "Term":
        return self.apply("abs", self)

    def sqrt(self) -> "Term":
        return self.apply("sqrt", self)

    def detach(self) -> "Term":
        return self.apply("detach", self)

    def is_complex(self) -> bool:
        return False

    def clamp_min(self, low: float) -> "Term":
        return where(self < low if _passes_at_bound() else self <= low, low, self)

    def clamp(self, low: float, high: float) -> "Term":
        return where(self > high if _passes_at_bound() else self >= high, high, self.clamp_min(low))

    def relu(self) -> "Term":
        return where(self <= 0, 0, self)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, operands: Any = (), named: Any = None) -> "Term":
        first = next(operand for operand in operands if isinstance(operand, Term))
        if function is torch.where:
            return where(*operands)
        if function is torch.nn.functional.softplus:  # beyond its threshold it is linear to rounding anyway
            beta = (named or {}).get("beta", 1)
            return first.apply("softplus", first * beta) * (1 / beta)
        if function in (torch.log1p, torch.maximum, torch.minimum):
            return first.apply(function.__name__, *operands)
        return NotImplemented


def where(mask: Term, chosen: Any, other: Any) -> Term:
    chosen, other = mask.number(chosen), mask.number(other)
    return chosen if chosen is other else Term("where", (mask, chosen, other), mask.dtype)


def in_order(results: Iterable[Term]) -> list[Term]:
    """All steps that lead to these, each after its operands."""
    steps: dict[Term, None] = {}

    def visit(term: Term) -> None:
        if term not in steps:
            for operand in term.operands:
                visit(operand)
            steps[term] = None

    for result in results:
        visit(result)
    return list(steps)
