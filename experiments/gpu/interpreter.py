"""Triton's interpreter without the work that it repeats or throws away, which is more than half of its time."""

import dataclasses
import functools
from typing import Any

from triton.runtime import interpreter


def quicken() -> None:
    """Kernels give the same values as before. This changes Triton for the whole process."""
    builder = interpreter.interpreter_builder
    if not builder.options.debug:  # each sum is then tested for overflow, but the outcome is never looked at
        builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    _keep_the_types()
    _patch_once_in_a_launch()


def _keep_the_types() -> None:
    look_up = interpreter._get_np_dtype
    kept = functools.cache(look_up)
    interpreter._get_np_dtype = lambda kind: look_up(kind) if kind.scalar.is_ptr() else kept(kind.scalar)


def _patch_once_in_a_launch() -> None:
    """Left alone, it goes through all of the language whenever a kernel calls a helper."""
    patch, run = interpreter._patch_lang, interpreter.GridExecutor.__call__
    patched: set[str] = set()

    def once(function: Any) -> Any:
        is_new = function.__module__ not in patched
        patched.add(function.__module__)
        return patch(function) if is_new else None

    def launch(*arguments: Any, **options: Any) -> Any:
        patched.clear()
        return run(*arguments, **options)

    interpreter._patch_lang, interpreter.GridExecutor.__call__ = once, launch
