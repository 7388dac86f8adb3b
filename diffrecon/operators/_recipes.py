"""How each of our operators can be made again from its arguments."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from diffrecon._config import arguments_of
from diffrecon.geometry import follows_from_arguments, learned_tensors
from diffrecon.operators._blur import GaussianBlur
from diffrecon.operators._projector import projector
from diffrecon.operators._warp import Warp
from diffrecon.operators.combined.algebra import Adjoint, Composition, Selection, Sum, Weighted
from diffrecon.operators.combined.dynamic import Dynamic
from diffrecon.operators.combined.stack import Stack
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.matrices.matrix import MatrixOperator
from diffrecon.operators.mri.encoding import MRI

#: For each name in a checkpoint: what builds it, and its arguments, which the operator keeps under the same names.
_KINDS: dict[str, tuple[Callable[..., LinearOperator], tuple[str, ...]]] = {
    "Adjoint": (Adjoint, ("operator",)),
    "Composition": (Composition, ("outer", "inner")),
    "Dynamic": (Dynamic, ("A", "frames", "basis")),
    "GaussianBlur": (GaussianBlur, ("grid", "fwhm")),
    "MRI": (MRI, tuple(arguments_of(MRI))),
    "MatrixOperator": (MatrixOperator, ("domain_shape", "range_shape", "backend")),
    "Selection": (Selection, ("operator", "views")),
    "Stack": (Stack, ("operators",)),
    "Sum": (Sum, ("first", "second")),
    "Warp": (Warp, ("grid", "displacement")),
    "Weighted": (Weighted, ("weights", "operator")),
    "projector": (projector, ("geometry", "grid", "backend")),
}
BUILDERS = {name: builder for name, (builder, _) in _KINDS.items()}


class Recipe(NamedTuple):
    """A builder's name and its arguments, and the tensors that stand for some arguments of the geometry."""

    name: str
    arguments: dict[str, Any]
    followed: Mapping[str, Tensor] = {}


def recipe(A: Any) -> Recipe | None:
    """None for an operator that cannot be made again, such as a user's own."""
    if not type(A).__module__.startswith("diffrecon."):
        return None
    name = "projector" if hasattr(A, "geometry") else type(A).__name__
    if name not in _KINDS:
        return None
    arguments = {key: getattr(A, key) for key in _KINDS[name][1]}
    if name == "projector":
        return _projector_recipe(A, arguments)
    if name == "MatrixOperator":
        if A._function is not None:
            return None
        arguments["matrix"] = A.matrix if A._sparse is None else A._sparse.to_torch().to_sparse_coo()
    return Recipe(name, arguments)


def _projector_recipe(A: Any, arguments: dict[str, Any]) -> Recipe | None:
    geometry = A.geometry
    if not follows_from_arguments(geometry) or getattr(A, "_share", 1) != 1:
        return None  # no argument says which views remain
    arguments |= {key: getattr(A, key, None) for key in ("attenuation", "normalization")}
    arguments |= {"model": A._model, "resolution": getattr(getattr(A, "blur", None), "fwhm", None)}
    return Recipe("projector", arguments, learned_tensors(geometry))
