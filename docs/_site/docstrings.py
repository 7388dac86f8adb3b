"""Fits our docstrings and classes to the reference's generator."""

import re

import griffe


def _spelt_out(default: str | griffe.Expr | None, module: griffe.Module) -> str | griffe.Expr | None:
    """A reader cannot look up a module's constant."""
    if isinstance(default, griffe.ExprName) and default.name.isupper():
        return module[default.name].value
    return default


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        """Only a section with the plural title is shown as code."""
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)

    def on_function(self, *, func: griffe.Function, **_: object) -> None:
        for parameter in func.parameters:
            parameter.default = _spelt_out(parameter.default, func.module)

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        """A base class without an entry of its own lends its members to those of its subclasses."""
        for base in cls.mro():
            if base.docstring is not None and ">>>" in base.docstring.value:  # every public name has an example
                break
            for name, member in base.members.items():
                if name not in cls.members and not member.is_alias:
                    cls.set_member(name, griffe.Alias(name, member))
