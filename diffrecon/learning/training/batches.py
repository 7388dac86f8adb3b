"""From a batch to one call of a solver.

A batch is a dict. ``"y"`` is the data and ``"x"`` the truth. ``"background"``, ``"guide"`` and ``"init"`` go to the
solver, and the keys that ``A.replace`` takes go to the operator. Its arrays count their samples on the first axis.
"""

import math
from collections import UserDict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.operators import LinearOperator

Batch = Mapping[str, Any]
OperatorSource = LinearOperator | Callable[[Any], LinearOperator]

SOLVER_KEYS = ("background", "guide", "init", "weights")
#: These broadcast against the data, so a sample's own may have fewer axes than a scan.
DATA_KEYS = ("background", "weights", "normalization", "mask")
#: What diffrecon's own operators take. A user's ``replace(**changes)`` gets these, as it names none itself.
PHYSICS_KEYS = ("attenuation", "normalization", "resolution", "mask", "coil_maps")


@dataclass
class Call:
    """``solver(y, A, **arguments)``."""

    y: Tensor
    A: LinearOperator
    arguments: dict[str, Any]


class _Watched(UserDict[str, Any]):
    """A batch that notes which of its keys are read."""

    def __init__(self, batch: Batch) -> None:
        self.read: set[str] = set()
        super().__init__(batch)

    def __getitem__(self, key: str) -> Any:
        self.read.add(key)
        return super().__getitem__(key)


def samples_of(batch: Any, ignore: Collection[str]) -> list[Batch]:
    """The dicts that are solved one after the other: the batch itself, or each of a list of samples."""
    if isinstance(batch, Mapping):
        return [{key: value for key, value in batch.items() if key not in ignore}]
    if isinstance(batch, (list, tuple)) and all(isinstance(sample, Mapping) for sample in batch):
        return [samples_of(sample, ignore)[0] for sample in batch]
    return [batch]


def check_keys(ignore: Sequence[str]) -> list[str]:
    if not isinstance(ignore, (list, tuple)) or not all(isinstance(key, str) for key in ignore):
        raise TypeError(f"ignore must list keys of a batch, such as ['patient'], got {ignore!r}")
    return list(ignore)


def unused(key: str, reason: str) -> ValueError:
    return ValueError(f"the batch's {key!r} would have no effect, so remove it or pass ignore=[{key!r}]: {reason}")


def unknown_keys(batch: Batch, known: Collection[str]) -> list[str]:
    """Text, such as a file's name, is a label, and so is never meant for a solver."""
    return [key for key, value in batch.items() if key not in known and value is not None and not _is_text(value)]


def _is_text(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return all(map(_is_text, value))
    return isinstance(value, (str, bytes)) or (isinstance(value, np.ndarray) and value.dtype.kind in "SU")


def _check_batch(batch: Any) -> None:
    if not isinstance(batch, Mapping):
        raise TypeError(
            f'a batch must be a dict such as {{"y": data, "x": truth}}, got {type(batch).__name__}; let the '
            "Dataset return dicts"
        )
    if "y" not in batch:
        raise ValueError(
            f'a batch must hold its data as "y", got {", ".join(map(repr, batch))}; to simulate the data, pass '
            "the Dataset to dr.learning.DataModule"
        )


def physics_of(A: LinearOperator) -> dict[str, tuple[int, ...] | None]:
    """The keys that go to this operator, with the shape of one sample's array where that is known."""
    shapes = dict(A.replaceable())
    if not shapes and not type(A).replace.__module__.startswith("diffrecon."):
        return dict.fromkeys(PHYSICS_KEYS)
    return shapes


def unpack(batch: Batch, source: OperatorSource, others: Collection[str] = ()) -> Call:
    """The call for one batch. Keys without effect are refused, but for the ``others`` that the caller reads."""
    _check_batch(batch)
    A, read = _operator(batch, source)
    y = as_tensor("y", batch["y"])
    samples = tuple(y.shape[: -len(A.range_shape)])
    given = {key: value for key, value in batch.items() if value is not None}

    physics = physics_of(A)
    changes = {key: line_up(key, given[key], physics[key], samples) for key in physics if key in given.keys() - read}
    if changes:
        A = A.replace(**changes)
    for key in sorted(read & given.keys() & physics.keys()):
        if _lacks(A, key):
            raise ValueError(
                f"the function A read the batch's {key!r}, so that is left to it, but its operator has no {key}; "
                f"return A.replace({key}=...), or rename the key if the function has another use for it"
            )

    shapes = {"background": A.range_shape, "weights": A.range_shape, "init": A.domain_shape}
    arguments = {key: line_up(key, given[key], shape, samples) for key, shape in shapes.items() if key in given}
    if "guide" in given:
        arguments["guide"] = _guides(given["guide"], A.domain_shape, samples)

    known = ["y", "x", *SOLVER_KEYS, *physics, "loss_weight"]
    for key in unknown_keys(batch, {*known, *read, *others}):
        raise unused(key, f"the keys for {type(A).__name__} are {', '.join(known)}{_checks.suggestion(key, known)}")
    return Call(y, A, arguments)


def _operator(batch: Batch, source: OperatorSource) -> tuple[LinearOperator, set[str]]:
    """The operator, and the keys that a function has already put into it."""
    if isinstance(source, LinearOperator):
        return source, set()
    watched = _Watched(batch)
    A = source(watched)
    if not isinstance(A, LinearOperator):
        raise TypeError(f"A must return an operator for each batch, got {type(A).__name__}")
    return A, watched.read


def _lacks(A: LinearOperator, key: str) -> bool:
    """Whether it is certain that an operator holds no such physics, also not as weights or in a part of the user's."""
    parts = [part for part in A.modules() if isinstance(part, LinearOperator)]
    if key not in PHYSICS_KEYS or not all(type(part).__module__.startswith("diffrecon.") for part in parts):
        return False
    names = ("fwhm",) if key == "resolution" else (key, "weights")
    return all(getattr(part, name, None) is None for part in parts for name in names)


def _guides(guide: Any, shape: tuple[int, ...], samples: tuple[int, ...]) -> Any:
    """One guide, or a list. Several may also come as channels, ``(*samples, guides, *shape)``."""
    if not isinstance(guide, (list, tuple)):
        guide = as_tensor("guide", guide)
        leading = guide.shape[: -len(shape)]
        if len(leading) != len(samples) + 1 or leading[:-1] != samples or leading[-1] == 1:
            return line_up("guide", guide, shape, samples)
        guide = guide.unbind(len(samples))
    return [line_up("guide", image, shape, samples) for image in guide]


def line_up(key: str, value: Any, shape: tuple[int, ...] | None, samples: tuple[int, ...]) -> Any:
    """An array whose first axis counts the samples, shaped so that broadcasting gives each sample its own.

    ``shape`` is that of one sample's array, and ``samples`` the data's batch shape. An array that all share stays.
    """
    if shape is None or not samples or not getattr(value, "ndim", 0) or len(value) != samples[0]:
        return value
    array = as_tensor(key, value)
    if array.ndim <= len(shape):
        if not _is_short_of_axes(key, array, shape):
            return array
        array = array.reshape(len(array), *(1,) * (len(shape) + 1 - array.ndim), *array.shape[1:])
        if key not in DATA_KEYS:
            array = array.expand(-1, *shape)

    leading = tuple(array.shape[: array.ndim - len(shape)])
    shorter, longer = sorted((leading, samples), key=len)
    if leading == samples or longer[: len(shorter)] != shorter:
        return array
    only_channels = set(longer[len(shorter) :]) == {1}
    if longer is leading and not only_channels:
        return array
    wanted = (*shorter, *(1,) * (len(samples) - len(shorter)))
    return array.reshape(*wanted, *array.shape[len(leading) :])


def _is_short_of_axes(key: str, array: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether an array with no room for a batch axis still has one, such as masks ``(samples, y, x)``."""
    if array.ndim == 1:
        return key in DATA_KEYS or len(shape) > 1
    if key not in DATA_KEYS or any(size not in (1, full) for size, full in zip(array.shape[:0:-1], shape[::-1])):
        return False
    fits_as_it_is = tuple(array.shape) == shape[-array.ndim :]
    one_for_each_coil = key == "mask" and array.ndim == len(shape)
    if one_for_each_coil or not fits_as_it_is or len(array) == 1:
        return True
    raise ValueError(
        f"the batch's {key!r} has shape {tuple(array.shape)}, which fits both one for each sample and one for all; "
        f"give it {len(shape)} axes after the batch's, of size 1 where it is the same"
    )


def one_by_one(batch: Batch, source: OperatorSource) -> list[Batch]:
    """A batch of one for each sample. It stays whole if its operator has a batch of its own."""
    call = unpack(batch, source)
    samples = tuple(call.y.shape[: -len(call.A.range_shape)])
    if not samples or (isinstance(source, LinearOperator) and source.own_batch(call.y)):
        return [batch]
    shapes = physics_of(call.A) | dict.fromkeys(("y", "background", "weights"), call.A.range_shape)
    shapes |= dict.fromkeys(("x", "guide", "init", "loss_weight"), call.A.domain_shape)

    def part(key: str, value: Any, k: int) -> Any:
        if key == "guide" and isinstance(value, (list, tuple)):
            return [part(key, image, k) for image in value]
        value, axes = line_up(key, value, shapes.get(key), samples), len(shapes.get(key) or ())
        has_samples = isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > axes
        return value[k : k + 1] if has_samples and len(value) == samples[0] else value

    singles: list[Batch] = [{key: part(key, value, k) for key, value in batch.items()} for k in range(samples[0])]
    first = unpack(singles[0], source)
    return [batch] if math.prod(first.A.own_batch(first.y)[:1]) > 1 else singles
