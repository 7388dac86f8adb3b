"""Which implementation of a kernel serves a device."""

import functools
import importlib
import importlib.util
import os
import warnings
from types import ModuleType

import torch

from diffrecon import _checks

BACKENDS = ("auto", "numba", "triton", "torch")
_FOLDERS = {"numba": "cpu", "triton": "gpu", "torch": "reference"}


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def _fall_back(kind: str) -> str:
    reason = "Triton is not installed" if kind == "cuda" else "Triton does not run there"
    warnings.warn(f"projectors on {kind} use the slower torch back end, as {reason}", stacklevel=2)
    return "torch"


def choose(backend: str, device: torch.device) -> str:
    if _checks.choice("backend", backend, BACKENDS) == "auto":
        if device.type in ("cpu", "meta"):
            return "numba" if device.type == "cpu" else "torch"
        return "triton" if device.type == "cuda" and has_triton() else _fall_back(device.type)
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs tensors on the CPU, got {device}; use backend='auto'")
    if backend == "triton" and not has_triton():
        raise ValueError("backend='triton' needs the triton package, which is not installed; use backend='auto'")
    if backend == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend='triton' needs CUDA tensors or TRITON_INTERPRET=1, got {device}; use backend='auto'")
    return backend


@functools.cache
def module(backend: str, name: str) -> ModuleType:
    """A chosen back end's module of this name. Where it has none, the reference serves."""
    path = f"diffrecon._kernels.{_FOLDERS[backend]}.{name}"
    return importlib.import_module(path if importlib.util.find_spec(path) else f"diffrecon._kernels.reference.{name}")
