"""Telling an operator's own answers from the defaults."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

from diffrecon._modules import walk
from diffrecon.operators.compiling.outside import constant

Method = TypeVar("Method", bound=Callable[..., Any])

#: The methods of ``LinearOperator`` that stand in where a subclass has none, by name.
DEFAULTS: dict[str, Any] = {}


def default(method: Method) -> Method:
    DEFAULTS[method.__name__] = method
    return method


def supplies(A: nn.Module, name: str) -> bool:
    """Whether the operator's class has a method of its own in place of the default one."""
    return _class_supplies(type(A), name)


@constant
def _class_supplies(kind: type, name: str) -> bool:
    return getattr(kind, name, DEFAULTS[name]) is not DEFAULTS[name]


def from_outside(thing: Any, name: str) -> bool:
    """Whether this method of an operator or a geometry is a user's."""
    module = getattr(getattr(type(thing), name, None), "__module__", "diffrecon.")
    return not str(module).startswith("diffrecon.")


def any_from_outside(A: nn.Module, name: str) -> bool:
    """Likewise, for an operator or any that it holds."""
    return any(from_outside(part, name) for part in walk(A) if hasattr(part, "range_shape"))
