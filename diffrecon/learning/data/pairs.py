"""Examples in ``.npz`` files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from diffrecon import _checks
from diffrecon._tensors import as_tensor
from diffrecon.io import PathLike, existing, natural_order, reading
from diffrecon.learning.data.patients import Rule, Volume, identities, patients_of
from diffrecon.learning.training.batches import DATA_KEYS, SOLVER_KEYS, physics_of
from diffrecon.operators import LinearOperator


class StoredPairs:
    """Examples in ``.npz`` files: data ``y``, the true image ``x``, and any other arrays, which the batches keep.

    A file holds one example, or a stack of one patient. Folders group files as for ``ImageFolder``. An array such as
    ``attenuation``, ``background``, ``guide`` or ``mask`` has the stack's first axis, or else serves the whole stack.
    Without ``x``, train with a loss that needs none. Without ``y``, a ``DataModule`` simulates it.

    Args:
        path: A folder of such files, or one.
        A: Their operator, which tells an example's shape.
        patients: As for ``ImageFolder``.

    Example:
        >>> import numpy
        >>> numpy.savez("pairs.npz", y=numpy.ones((5, 2)), x=numpy.ones((5, 2)))
        >>> len(dr.learning.StoredPairs("pairs.npz", dr.MatrixOperator(torch.eye(2))))
        5
    """

    def __init__(self, path: PathLike, A: LinearOperator, patients: Rule = None) -> None:
        folder = existing(path)
        self.examples: list[dict[str, Any]] = []
        self.volumes: list[int] = []
        self.files: list[str] = []
        meaningful = {"y", "x", *SOLVER_KEYS, *physics_of(A)}
        files = natural_order(folder.rglob("*.npz")) if folder.is_dir() else [folder]
        found = [Volume([], file) for file in files]
        self._identities = set(identities(found, folder)) - {""}
        for file, patient in zip(files, patients_of(found, folder, patients)):
            with reading(file, "a training example"):
                arrays = _read(file, meaningful)
                wanted = meaningful & set(self.examples[0] if self.examples else arrays)
                if not {"x", "y"} & set(arrays) or meaningful & set(arrays) != wanted:
                    raise ValueError(
                        f"it must hold y or x, and the same arrays as the other files, got {', '.join(arrays)}"
                    )
                examples = _unstack(arrays, A)
            self.examples += examples
            self.volumes += [patient] * len(examples)
            self.files += [file.relative_to(folder.parent).as_posix()] * len(examples)
        if not self.examples:
            raise ValueError(f"{path}: found no .npz files")

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> dict[str, Any]:
        return self.examples[index]


def _read(file: Path, meaningful: set[str]) -> dict[str, Any]:
    """Python objects are never unpickled. Under a name that means nothing to training, they count as labels."""
    arrays = {}
    with np.load(file) as content:
        for key in content:
            try:
                arrays["x" if key == "image" and "x" not in content else key] = content[key]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                if key in (*meaningful, "image", "loss_weight"):
                    raise ValueError(f"{key} holds Python objects; save it as an array of numbers") from error
    return arrays


def _unstack(arrays: dict[str, Any], A: LinearOperator) -> list[dict[str, Any]]:
    """One file's examples."""
    shapes = {"y": A.range_shape, "background": A.range_shape, **physics_of(A)}
    shapes |= dict.fromkeys(("x", "init", "guide"), A.domain_shape)
    lead, axes = ("y", len(A.range_shape)) if "y" in arrays else ("x", len(A.domain_shape))
    stack = arrays[lead].shape[:-axes]
    columns = {key: _column(key, array, stack, shapes.get(key)) for key, array in arrays.items()}
    examples = [dict(zip(columns, values)) for values in zip(*columns.values(), strict=True)]
    if examples and lead == "y":
        _check_shapes(examples[0], A)
    return examples


def _column(key: str, array: Any, stack: tuple[int, ...], shape: tuple[int, ...] | None) -> list[Any]:
    """An array's value for each example."""
    count, own = math.prod(stack), array.shape[len(stack) :]
    stacked = array.shape[: len(stack)] == stack
    if stacked and shape is not None and own and len(own) < len(shape):
        # A stack may happen to be as long as the first axis of one array that serves all.
        one_for_each_coil = key == "mask" and array.ndim == len(shape)
        fits_as_it_is = array.shape == shape[-array.ndim :]
        stacked = key in DATA_KEYS and (one_for_each_coil or not fits_as_it_is)
        if key in DATA_KEYS and not stacked and count > 1:
            raise ValueError(
                f"{key} has shape {array.shape}, which fits both one for each of the {count} examples and one for all; "
                f"for one each, give it {len(shape)} axes after the stack's, and to share it, a first axis of size 1"
            )
    if key in ("x", "y") and not stacked:
        if shape is None or math.prod(array.shape[: -len(shape)]) != count:
            raise ValueError(f"{key} must hold {count} examples like y, got shape {array.shape}")
        stacked, own = True, array.shape[-len(shape) :]
    if array.dtype.kind in "biufc":
        array = as_tensor(key, array) if shape is not None else array
    if shape is not None:
        _checks.finite(key, array)
        while stacked and len(own) > len(shape) and own[0] == 1:
            own = own[1:]
    values = list(array.reshape(count, *own)) if stacked else [array] * count
    return [value.tolist() if isinstance(value, np.ndarray) and value.dtype.kind in "SU" else value for value in values]


def _check_shapes(example: dict[str, Any], A: LinearOperator) -> None:
    physics = {key: example[key] for key in physics_of(A) if key in example}
    data_shape = (A.replace(**physics) if physics else A).range_shape
    _checks.trailing_shape("y", example["y"], data_shape)
    if "background" in example:
        _checks.broadcasts("background", example["background"], data_shape)
    for key in ("x", "init", "guide"):
        if key in example:
            _checks.trailing_shape(key, example[key], A.domain_shape)
