"""Telling an operator's own answers from the defaults."""

from typing import Any

from torch import nn

from diffrecon._modules import walk
from diffrecon.operators.compiling.outside import constant


@constant
def overrides(kind: type, base: type, name: str) -> bool:
    """Whether a class has a method of its own in place of the default one in ``base``."""
    default = getattr(base, name)
    return getattr(kind, name, default) is not default


def from_outside(thing: Any, name: str) -> bool:
    """Whether this method of an operator or a geometry is a user's."""
    module = getattr(getattr(type(thing), name, None), "__module__", "diffrecon.")
    return not str(module).startswith("diffrecon.")


def any_from_outside(A: nn.Module, name: str) -> bool:
    """Likewise, for an operator or any that it holds."""
    return any(from_outside(part, name) for part in walk(A) if hasattr(part, "range_shape"))
