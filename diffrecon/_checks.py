"""Argument checks. Every message names the argument, what was expected and what came."""

import contextlib
import difflib
import math
import operator
import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextvars import ContextVar
from itertools import permutations
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from diffrecon import _torch

LONGEST = 10**7  # pixels or bins along one axis: beyond any scanner, and still quick to list
GIB = 1 << 30
_allowance: ContextVar[float | None] = ContextVar("allowance", default=None)
_skipping: list[None] = []  # an entry for each open ``skip_checks``
_tolerance: ContextVar[Callable[[str], None] | None] = ContextVar("tolerance", default=None)


def integer(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    try:
        result = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        result = None
    if result is None or not minimum <= result <= maximum:
        too_large = result is not None and result > maximum
        limit = (
            f"of at least {minimum}"
            if math.isinf(maximum) or (maximum >= LONGEST and not too_large)
            else f"from {minimum} to {maximum}"
        )
        raise ValueError(f"{name} must be an integer {limit}, got {value!r}")
    return result


def panel(name: str, value: Any) -> tuple[int, int]:
    """A detector's rows and columns, from both or from one number."""
    sizes = list(value) if hasattr(value, "__len__") else [value] * 2
    if len(sizes) != 2:
        raise ValueError(f"{name} must be (rows, columns), got {value!r}")
    return integer(name, sizes[0], 1, LONGEST), integer(name, sizes[1], 1, LONGEST)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, closed: bool = False) -> float:
    """A finite number between the bounds, which count as inside if ``closed``."""
    try:
        result = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{name} must be a number, got {value!r}") from None
    if not math.isfinite(result) or not (low <= result <= high if closed else low < result < high):
        words = ("at least", "at most") if closed else ("above", "below")
        bounds = [f" {word} {bound:g}" for word, bound in zip(words, (low, high)) if math.isfinite(bound)]
        raise ValueError(f"{name} must be a finite number{' and'.join(bounds)}, got {result:g}")
    return result


def positive(name: str, value: Any) -> float:
    return number(name, value, 0)


def per_axis(name: str, value: Any, axes: int) -> tuple[float, ...]:
    """One positive length for each axis, from a number or a sequence."""
    values = list(value) if getattr(value, "ndim", isinstance(value, (tuple, list))) else [value] * axes
    if len(values) != axes:
        raise ValueError(f"{name} must be one number or {axes} numbers, got {value!r}")
    return tuple(positive(name, v) for v in values)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    if value not in list(options):
        listed = ", ".join(repr(option) for option in options)
        raise ValueError(f"{name} must be one of {listed}, got {value!r}{suggestion(value, options)}")
    return value


def suggestion(value: Any, options: Collection[Any]) -> str:
    names = {option.lower(): option for option in options if isinstance(option, str)}
    close = difflib.get_close_matches(str(value).lower(), names, n=1)
    return f"; did you mean {names[close[0]]!r}?" if close else ""


def trailing_shape(name: str, tensor: Tensor, shape: Sequence[int]) -> None:
    if tuple(tensor.shape[-len(shape) :]) != tuple(shape):
        raise ValueError(f"{name} must have shape (..., {', '.join(map(str, shape))}), got {tuple(tensor.shape)}")


def broadcasts(name: str, tensor: Tensor, shape: Sequence[int]) -> None:
    if any(size not in (1, full) for size, full in zip(tensor.shape[::-1], shape[::-1])):
        raise ValueError(
            f"{name} must broadcast to (..., {', '.join(map(str, shape))}), got {tuple(tensor.shape)}; with one for "
            f"each sample, give it {len(shape)} axes after the batch, of size 1 where it is the same"
        )


def batches(shapes: Mapping[str, Sequence[int]]) -> None:
    """Refuse batches that do not broadcast, or that would pair every sample with every other by accident."""
    for (name, shape), (other_name, other) in permutations(shapes.items(), 2):
        shape, other = tuple(shape), tuple(other)
        if any(a != b and 1 not in (a, b) for a, b in zip(shape[::-1], other[::-1])):
            raise ValueError(f"{other_name}'s batch must broadcast against shape {shape} from {name}, got {other}")
        # Broadcasting lines axes up from the right, but samples are counted on the left.
        if not 0 < len(other) < len(shape) or shape[0] != other[0]:
            continue
        both = tuple(torch.broadcast_shapes(shape, other))
        if math.prod(both) > max(math.prod(shape), math.prod(other)):
            raise ValueError(
                f"{name} has batch shape {shape} and {other_name} {other}, which broadcast to {both}: every sample of "
                f"one with every sample of the other. You probably meant one each: drop the channel axis from {name}, "
                f"or add it to {other_name} with [:, None]. For all pairs, add it with [None]"
            )


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the caller's own line, however deep inside the library this is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("diffrecon", "torch"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def readable(tensor: Tensor) -> bool:
    """Whether Python may look at the values: not while compiling, under vmap or on a device without data."""
    if torch.compiler.is_compiling() or tensor.is_meta or _torch.is_fake(tensor):
        return False
    while _torch.is_wrapped(tensor):
        if _torch.is_batched(tensor):
            return False
        tensor = _torch.unwrapped(tensor)
    return True


def is_concrete(tensor: Tensor) -> bool:
    """Whether what is worked out beside it holds plain values, which may be kept or given to NumPy."""
    return readable(tensor) and not _torch.transforms_active()


@contextlib.contextmanager
def skip_checks() -> Iterator[None]:
    """Inside, nothing reads a tensor's values just to check them, since that makes the host wait for a GPU.

    Shapes are still checked. NaN, negative counts and values in the wrong unit pass unnoticed, so run a first step
    without it. It holds for all threads, as backward passes run in their own.

    Example:
        >>> with dr.skip_checks():
        ...     dr.MLEM(1)(torch.tensor([2.0, 6.0]), dr.MatrixOperator(2 * torch.eye(2)))
        tensor([1., 3.])
    """
    _skipping.append(None)
    try:
        yield
    finally:
        _skipping.pop()


def implausible(message: str) -> None:
    """Refuse what is possible, but so unlikely to be meant that it must not pass unnoticed."""
    if _skipping:
        return
    if (tell := _tolerance.get()) is None:
        raise ValueError(f"{message}. If it is meant, do this inside dr.skip_checks()")
    tell(message)


@contextlib.contextmanager
def tolerating(tell: Callable[[str], None]) -> Iterator[None]:
    """Inside, what is implausible is told and not refused. Stored files must open, whatever they hold."""
    token = _tolerance.set(_tolerance.get() or tell)
    try:
        yield
    finally:
        _tolerance.reset(token)


def is_captured(tensor: Tensor) -> bool:
    """Whether a CUDA graph is being recorded, in which no value can be read."""
    return tensor.is_cuda and torch.cuda.is_current_stream_capturing()


def checkable(tensor: Tensor) -> bool:
    """Whether to look at the values for the sake of an error or a warning."""
    return readable(tensor) and not _skipping and not is_captured(tensor)


def finite(name: str, tensor: Tensor) -> None:
    # A finite sum settles it at a fraction of the cost.
    if checkable(tensor) and not tensor.detach().sum().isfinite() and (bad := int((~tensor.isfinite()).sum())):
        raise ValueError(f"{name} must be finite, got {bad} NaN or infinite values; replace or mask them")


def non_negative(name: str, tensor: Tensor, fix: str) -> None:
    if checkable(tensor) and tensor.numel() and (lowest := float(tensor.detach().min())) < 0:
        count = int((tensor < 0).sum())
        raise ValueError(f"{name} must not be negative, got {count} negative values (lowest {lowest:.3g}); {fix}")


def free_to_read(tensor: Tensor) -> bool:
    """Whether a loop may look at the values to end early. Off the CPU, that would stall the device."""
    return tensor.device.type == "cpu" and readable(tensor)


def may_look(tensor: Tensor) -> bool:
    """Whether to look at the values once to spare work: where that is free, or the checks wait for them anyway."""
    return free_to_read(tensor) or checkable(tensor)


def memory_limit() -> float:
    """In bytes: what the caller allows, or else three quarters of the machine's memory."""
    if (allowed := _allowance.get()) is not None:
        return allowed * GIB
    try:
        default = 0.75 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GIB
    except (AttributeError, ValueError):
        default = 16.0
    return positive("DIFFRECON_MAX_GIB", os.environ.get("DIFFRECON_MAX_GIB", default)) * GIB


@contextlib.contextmanager
def allowing(gibibytes: float | None) -> Iterator[None]:
    """Inside, this is the limit on memory."""
    token = _allowance.set(_allowance.get() if gibibytes is None else positive("`memory`", gibibytes))
    try:
        yield
    finally:
        _allowance.reset(token)


def fits_memory(what: str, size: float, advice: str = "") -> None:
    """Refuse ``size`` bytes, before anything is allocated, if that is beyond the limit."""
    if size > (limit := memory_limit()):
        change = "set DIFFRECON_MAX_GIB to change it" if _allowance.get() is None else "`memory`"
        problem = f"{what} would take {size / GIB:.3g} GiB of memory, and the limit is {limit / GIB:.3g} GiB ({change})"
        raise ValueError(f"{problem}; {advice}" if advice else problem)
