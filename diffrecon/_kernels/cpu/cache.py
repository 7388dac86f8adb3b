"""Keeping compiled kernels on disk.

Numba notices edits to a kernel's own file only, though it compiles helpers and constants from other files into the
kernel. So a kernel is filed under a digest of all the files of ``_kernels`` that its module draws on.
"""

import contextlib
import functools
import hashlib
import pickle
import re
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from diffrecon\._kernels([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _imports(file: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        path = _ROOT.joinpath(*module.split("."))
        found += [path.with_suffix(".py"), *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
    return [path for path in found if path.is_file()]


@functools.cache
def source_digest(file: Path) -> str:
    """Of a file and of all that it imports from the kernels, directly or not."""
    files = [file]
    for known in files:
        files += [path for path in dict.fromkeys(_imports(known)) if path not in files]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class SourceCache(FunctionCache):
    """Raises RuntimeError if no folder is writable."""

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), source_digest(Path(self._py_func.__code__.co_filename))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """A cache that a power cut or a full disk has damaged counts as empty."""
        try:
            # Numba's own method first loads all that its compiler knows, which takes half a second.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # unpickling raises all sorts
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """A kernel that cannot be kept still runs."""
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)
