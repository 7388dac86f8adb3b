"""What the manual shows keeps working. ``python -m tests.test_interface`` records it in interface.json."""

import inspect
import json
import re
import sys
from pathlib import Path
from types import FunctionType

import click
import pytest

import diffrecon as dr
from diffrecon._config import arguments_of
from diffrecon.cli import main

RECORD, DOCS = Path(__file__).with_name("interface.json"), Path(__file__).parents[1] / "docs"
ENTRIES = [n for page in DOCS.glob("reference/*.md") for n in re.findall(r"(?m)^::: (diffrecon\S*)", page.read_text())]
#: The reference says that these packages hold their top-level names too.
ALSO_IN = ("diffrecon.io.", "diffrecon.preprocessing.")
MANUAL = " ".join(page.read_text() for page in DOCS.rglob("*.md"))


def describe(parameters):
    def one(p):
        mark = {p.KEYWORD_ONLY: "*", p.VAR_KEYWORD: "**", p.VAR_POSITIONAL: "*"}.get(p.kind, "")
        return mark + p.name + ("" if p.default is p.empty else f"={p.default!r}")

    return [one(p) for p in parameters if p.name != "self"]


def public():
    modules = [dr, *(value for name in dr.__all__ if inspect.ismodule(value := getattr(dr, name)))]
    return {
        f"{m.__name__}.{name}": value
        for m in modules
        for name in m.__all__
        if not inspect.ismodule(value := getattr(m, name))
    }


def is_shown(kind, member):
    """The reference lists the members that have a docstring. Others may be named by their class or by a page."""
    own = inspect.getattr_static(kind, member, None)
    if isinstance(own, (property, classmethod, staticmethod, FunctionType)) and own.__doc__:
        return True
    named = re.search(rf"(?m)^ +(\w+, )*{member}(, \w+)*:|``{member}``", kind.__doc__)
    return bool(named or (re.search(rf"[\w)]\.{member}\b", MANUAL) and not callable(own)) or f"`{member}(" in MANUAL)


def interface():
    found, names = {}, {name: value for name, value in public().items() if name in ENTRIES or name.startswith(ALSO_IN)}
    for name, value in names.items():
        if (first := next(other for other in names if names[other] is value)) != name:
            found[name] = [f"is={first}"]
            continue
        found[name] = describe(
            (arguments_of(value) if inspect.isclass(value) else inspect.signature(value).parameters).values()
        )
        bases = getattr(value, "__mro__", ())
        promised = [base for base in bases[1:] if base in names.values() or not base.__module__.startswith("diffrecon")]
        for base in (b for b in bases if b not in promised):
            for member in (m for m in (*vars(base), *vars(base).get("__annotations__", ())) if not m.startswith("_")):
                inherited = any(hasattr(other, member) for other in promised if other is not dr.Geometry)
                if (not inherited or name.endswith((".Solver", ".Prior"))) and is_shown(value, member):
                    method = getattr(value, member, None)
                    parameters = inspect.signature(method).parameters.values() if inspect.isroutine(method) else ()
                    found[f"{name}.{member}"] = describe(parameters)
    for name, command in main.commands.items():
        for option in command.params:
            for flag in option.opts:
                choices = option.type.choices if isinstance(option.type, click.Choice) else ()
                found |= {f"diffrecon {name} {flag} {choice}".strip(): [] for choice in ("", *choices)}
                found[f"diffrecon {name} {flag}"] = [
                    f"required={option.required}",
                    f"values={option.nargs * (not getattr(option, 'is_flag', False))}",
                ]
    return dict(sorted(found.items()))


def compatible(old, new):
    """Positional arguments keep their places, named ones their defaults, and new ones are optional."""
    positional = [p for p in old if not p.startswith("*")]
    kept = all(a == b or a == b.partition("=")[0] for a, b in zip(positional, [*new, *[""] * len(old)]))
    named = all(p in new or p[1:] in new for p in old if p.startswith("*"))
    return kept and named and all("=" in p or p in old or p.startswith("**") for p in new)


def breaks():
    now = interface()
    return [
        name
        for name, old in json.loads(RECORD.read_text()).items()
        if name not in now or not compatible(old, now[name])
    ]


def test_nothing_was_removed_or_changed():
    assert not breaks()


def test_additions_are_recorded():
    assert json.loads(RECORD.read_text()) == interface(), "run python -m tests.test_interface"


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (["a", "b=1", "c=2", "*k=0"], True),
        (["a=0", "b=1", "k=0"], True),
        (["b=1", "a", "*k=0"], False),
        (["a", "b=2", "*k=0"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*k=0", "*must"], False),
    ],
)
def test_what_counts_as_a_break(new, allowed):
    assert compatible(["a", "b=1", "*k=0"], new) == allowed


def test_every_public_name_has_an_example():
    assert not [name for name, value in public().items() if ">>>" not in (value.__doc__ or "")]


def test_every_public_name_has_an_entry_in_the_reference():
    names = public()
    assert sorted(id(names[name]) for name in ENTRIES) == sorted({id(value) for value in names.values()})


if __name__ == "__main__":
    if (broken := breaks()) and "--break" not in sys.argv:
        raise SystemExit(f"programs would break: {', '.join(broken)}. If users gain, tell CHANGELOG.md and add --break")
    RECORD.write_text("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in interface().items()) + "\n}\n")
