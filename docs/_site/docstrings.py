"""Fits our docstrings and classes to the reference's generator."""

import re
from collections.abc import Iterator

import griffe


def _spelt_out(default: str | griffe.Expr | None, module: griffe.Module) -> str | griffe.Expr | None:
    """A reader cannot look up a module's constant."""
    if isinstance(default, griffe.ExprName) and default.name.isupper():
        return module.package[default.canonical_path.partition(".")[2]].value
    return default


def _functions(holder: griffe.Object) -> Iterator[griffe.Function]:
    for member in holder.members.values():
        if isinstance(member, griffe.Function):
            yield member
        elif not member.is_alias:
            yield from _functions(member)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Only a section with the plural title is shown as code."""
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        """By now, a constant can be followed into the module that it comes from."""
        for function in _functions(pkg):
            for parameter in function.parameters:
                parameter.default = _spelt_out(parameter.default, function.module)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """A base class without an entry of its own lends its members to those of its subclasses."""
        for base in cls.mro():
            if base.docstring is not None and ">>>" in base.docstring.value:  # every public name has an example
                break
            for name, member in base.members.items():
                if name not in cls.members and not member.is_alias:
                    cls.set_member(name, griffe.Alias(name, member))
