"""Objects as plain data: ``{"type": name, argument: value, ...}``. Only the classes in a given table are ever built."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

from diffrecon import _checks

Table = Mapping[str, Callable[..., Any]]


def arguments_of(kind: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named arguments of a class, with those that its ``**options`` pass on to its bases."""
    found: dict[str, inspect.Parameter] = {}
    for base in getattr(kind, "__mro__", [kind]):
        own = inspect.signature(base).parameters.values()
        found |= {
            p.name: p
            for p in own
            if p.name not in found
            and (base is kind or p.kind is p.KEYWORD_ONLY)
            and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        if not any(p.kind is p.VAR_KEYWORD for p in own):
            break
    return found


def check_keys(where: str, given: Any, valid: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ValueError(f"{where} must hold keys and values, got {given!r}")
    for key in given:
        if key not in valid:
            hint = _checks.suggestion(key, valid) or f"; the keys are {', '.join(valid)}"
            raise ValueError(f"{where} has the unknown key {key!r}{hint}")
    if missing := [key for key in required if key not in given]:
        raise ValueError(f"{where} needs {', '.join(missing)}")
    return given


def call(where: str, kind: Callable[..., Any], given: Any, table: Table, **fixed: Any) -> Any:
    """``kind(**given, **fixed)``, with the keys checked and nested objects built."""
    arguments = {name: p for name, p in arguments_of(kind).items() if name not in fixed}
    check_keys(where, given, arguments, [name for name, p in arguments.items() if p.default is p.empty])
    values = {key: build(f"{where}.{key}", value, table) for key, value in given.items()}
    try:
        return kind(**values, **fixed)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from error


def kind_of(where: str, name: Any, table: Table) -> Callable[..., Any]:
    """The class of this name, in any letter case."""
    alike = [known for known in table if known.lower() == str(name).lower()]
    return table[alike[0] if len(alike) == 1 else _checks.choice(f"{where}.type", name, table)]


def build(where: str, value: Any, table: Table) -> Any:
    if isinstance(value, list):
        return [build(f"{where}[{k}]", item, table) for k, item in enumerate(value)]
    if not isinstance(value, dict):
        return value
    if "type" not in value:
        raise ValueError(f"{where} needs a type, got only {', '.join(map(str, value)) or 'an empty entry'}")
    kind = kind_of(where, value["type"], table)
    return call(where, kind, {key: item for key, item in value.items() if key != "type"}, table)


def describe(value: Any, table: Table, special: Callable[[Any], Any]) -> Any:
    """The inverse of ``build``, for classes that keep each argument under its name. ``special`` describes the rest."""
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    if isinstance(value, (list, tuple)):
        return [describe(item, table, special) for item in value]
    if table.get(name := type(value).__name__) is not type(value):
        return special(value)
    return {"type": name} | {key: describe(getattr(value, key), table, special) for key in arguments_of(type(value))}
