"""Configuration files."""

import re
from pathlib import Path
from typing import Any

import yaml

from diffrecon._migrations import check_version
from diffrecon.io._files import PathLike, existing, reading
from diffrecon.io._text import decode

# A list of angles is the largest thing that such a file holds, and a solver inside a solver the deepest.
_LARGEST, _MOST_ITEMS, _DEEPEST = 1 << 22, 10**6, 32


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` as a number, as YAML 1.2 does, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is given twice", problem_mark=key.start_mark)
            seen.add(key.value if isinstance(key, yaml.ScalarNode) else None)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def _check_limits(text: str) -> None:
    """Count the items and levels that the text stands for, with each alias expanded, before any is built."""
    anchors: dict[str, tuple[int, int]] = {}  # each one's items and levels
    open_levels: list[list[Any]] = []  # the anchor, the items before it, and the deepest level within it
    items = 0
    for event in yaml.parse(text, _Loader):
        anchor, depth = getattr(event, "anchor", None), len(open_levels)
        problem = None
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == level[0] for level in open_levels):
                problem = f"the alias *{anchor} stands inside its own anchor"
            size, levels = anchors.get(anchor or "", (1, 0))
            items, depth = items + size, depth + levels
        elif isinstance(event, yaml.CollectionStartEvent):
            open_levels.append([anchor, items, depth + 1])
            items, depth = items + 1, depth + 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, depth = open_levels.pop()
            anchors[anchor] = items - before, depth - len(open_levels)
        else:
            items += 1
        if open_levels:
            open_levels[-1][2] = max(open_levels[-1][2], depth)
        if items > _MOST_ITEMS:
            problem = f"it holds more than {_MOST_ITEMS:,} items, counting those that aliases repeat"
        if depth > _DEEPEST:
            problem = f"it is nested more than {_DEEPEST} levels deep"
        if problem:
            mark: Any = event.start_mark
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def _parse(text: str) -> Any:
    try:
        _check_limits(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        place = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        raise ValueError(place + ", ".join(filter(None, [error.context, error.problem]))) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise ValueError(f"line {line}: the character U+{error.character:04X} is not allowed") from None


def read_yaml(path: PathLike) -> dict[str, Any]:
    with reading(existing(path), "YAML"):
        if Path(path).stat().st_size > _LARGEST:
            raise ValueError(f"it is larger than the limit of {_LARGEST >> 20} MiB")
        content = _parse(decode(Path(path).read_bytes()))
        if not isinstance(content, dict):
            raise ValueError(f"it must hold keys and values, got {type(content).__name__}")
        check_version(content.pop("format_version", 1))
        return content
