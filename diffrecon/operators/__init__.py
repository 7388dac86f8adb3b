"""Linear maps with exact transposes."""

from diffrecon.operators._blur import GaussianBlur
from diffrecon.operators._projector import projector
from diffrecon.operators._warp import Warp
from diffrecon.operators.combined import algebra  # it gives LinearOperator its arithmetic
from diffrecon.operators.combined.dynamic import Dynamic
from diffrecon.operators.combined.sharded import Sharded
from diffrecon.operators.combined.stack import stack
from diffrecon.operators.core.linear import LinearOperator
from diffrecon.operators.matrices.matrix import MatrixOperator
from diffrecon.operators.mri.encoding import MRI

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
