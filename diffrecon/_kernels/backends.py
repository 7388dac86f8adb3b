"""Which implementation of a kernel serves a device."""

import functools
import importlib
import importlib.util
import os
import shutil
import sys
from types import ModuleType

import torch

from diffrecon import _checks

BACKENDS = ("auto", "numba", "triton", "torch")
_VOLTA = 7  # the first generation of NVIDIA's GPUs that Triton supports
_FOLDERS = {"numba": "cpu", "triton": "gpu", "torch": "reference"}


def has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None


def has_finufft() -> bool:
    """On macOS, it brings a second OpenMP runtime beside torch's, which ends the process."""
    return sys.platform != "darwin" and importlib.util.find_spec("finufft") is not None


@functools.cache
def triton_obstacle() -> str | None:
    """Why Triton cannot run on a GPU here, with the fix. It builds a small C module before its first launch."""
    if not has_triton():
        return "Triton is not installed"
    if os.environ.get("TRITON_INTERPRET") == "1":
        return None
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton needs a C compiler, and there is none; install gcc, or set CC"
    try:
        if torch.cuda.is_available():
            importlib.import_module("triton").runtime.driver.active.get_current_target()
    except Exception as error:  # missing headers, a missing driver library and a failing compiler all differ
        return f"Triton cannot start ({type(error).__name__}: {error}); it needs a C compiler and Python's headers"
    return None


def obstacle_on(device: torch.device) -> str | None:
    """Why Triton cannot serve this device."""
    if device.type != "cuda":
        return "Triton does not run there"
    if (obstacle := triton_obstacle()) is not None or torch.version.hip or not torch.cuda.is_available():
        return obstacle
    major, minor = torch.cuda.get_device_capability(device)
    return None if major >= _VOLTA else f"Triton needs compute capability {_VOLTA}.0, and this GPU has {major}.{minor}"


def fastest(device: torch.device) -> str:
    if device.type == "cpu":
        return "numba"
    return "triton" if obstacle_on(device) is None else "torch"


@functools.cache
def _warn_of_fallback(kind: str, reason: str | None) -> None:
    _checks.warn(f"projectors on {kind} use the slower torch back end, as {reason}")


def choose(backend: str, device: torch.device) -> str:
    if _checks.choice("backend", backend, BACKENDS) == "auto":
        if (best := fastest(device)) == "torch" and device.type != "meta":
            _warn_of_fallback(device.type, obstacle_on(device))
        return best
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"backend='numba' needs tensors on the CPU, got {device}; use backend='auto'")
    if backend == "triton" and not has_triton():
        raise ValueError("backend='triton' needs the triton package, which is not installed; use backend='auto'")
    if backend == "triton" and device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
        raise ValueError(f"backend='triton' needs CUDA tensors or TRITON_INTERPRET=1, got {device}; use backend='auto'")
    if backend == "triton" and (obstacle := obstacle_on(device) if device.type == "cuda" else triton_obstacle()):
        raise ValueError(f"backend='triton' cannot run, as {obstacle}; or use backend='auto'")
    return backend


@functools.cache
def module(backend: str, name: str) -> ModuleType:
    """A chosen back end's module of this name. Where it has none, the reference serves."""
    path = f"diffrecon._kernels.{_FOLDERS[backend]}.{name}"
    return importlib.import_module(path if importlib.util.find_spec(path) else f"diffrecon._kernels.reference.{name}")
