"""Telling an operator's own answers from the defaults."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import nn

Method = TypeVar("Method", bound=Callable[..., Any])

#: The methods of ``LinearOperator`` that stand in where a subclass has none, by name.
DEFAULTS: dict[str, Any] = {}


def default(method: Method) -> Method:
    DEFAULTS[method.__name__] = method
    return method


def supplies(A: nn.Module, name: str) -> bool:
    """Whether the operator's class has a method of its own in place of the default one."""
    method = getattr(type(A), name, None)
    return method is not None and method is not DEFAULTS[name]
