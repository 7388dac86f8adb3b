"""Configuration files."""

import re
from pathlib import Path
from typing import Any

import yaml

from diffrecon.io._files import PathLike, check_version, existing, reading
from diffrecon.io._text import decode


class _Loader(yaml.SafeLoader):
    """Reads ``1e-3`` as a number, as YAML 1.2 does, and refuses a key that is given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        keys = [key.value for key, _ in node.value]
        if twice := [key for key in keys if keys.count(key) > 1]:
            raise ValueError(f"the key {twice[0]!r} is given twice")
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), list("-+.0123456789")
)


def read_yaml(path: PathLike) -> dict[str, Any]:
    with reading(existing(path), "YAML"):
        content = yaml.load(decode(Path(path).read_bytes()), _Loader)
        if not isinstance(content, dict):
            raise ValueError(f"it must hold keys and values, got {type(content).__name__}")
        check_version(content.pop("format_version", 1))
        return content
