"""Linear maps with exact transposes."""

from diffrecon.operators import _algebra  # noqa: F401  # it gives LinearOperator its arithmetic
from diffrecon.operators._blur import GaussianBlur
from diffrecon.operators._dynamic import Dynamic
from diffrecon.operators._linear import LinearOperator
from diffrecon.operators._matrix import MatrixOperator
from diffrecon.operators._mri import MRI
from diffrecon.operators._projector import projector
from diffrecon.operators._sharded import Sharded
from diffrecon.operators._stack import stack
from diffrecon.operators._warp import Warp

__all__ = [
    "MRI",
    "Dynamic",
    "GaussianBlur",
    "LinearOperator",
    "MatrixOperator",
    "Sharded",
    "Warp",
    "projector",
    "stack",
]
