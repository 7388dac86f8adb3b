"""A SciPy ``LinearOperator`` as a kernel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffrecon._tensors import as_tensor


def is_scipy_operator(matrix: Any) -> bool:
    return all(hasattr(matrix, name) for name in ("shape", "matvec", "rmatvec"))


def is_complex(operator: Any) -> bool:
    return np.dtype(operator.dtype).kind == "c"


def check_transpose(operator: Any) -> None:
    try:
        operator.rmatvec(np.zeros(operator.shape[0], operator.dtype))
    except NotImplementedError:
        raise ValueError("a SciPy LinearOperator needs its transpose too; give it rmatvec") from None


class SciPyKernel:
    """Each sample goes to the host as a flat vector. For a complex operator, real and imaginary parts alternate."""

    def __init__(self, operator: Any, backend: str, dtype: torch.dtype, device: torch.device) -> None:
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(self.operator.matvec, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(self.operator.rmatvec, y)

    def _apply(self, multiply: Any, x: Tensor) -> Tensor:
        samples = x.to("cpu", copy=True)  # the user's function may write to its argument, or reuse its result
        if is_complex(self.operator):
            samples = torch.view_as_complex(samples.view(len(x), -1, 2))
        results = as_tensor("the operator's result", np.stack([np.array(multiply(s)) for s in samples.numpy()]))
        if is_complex(self.operator):
            results = torch.view_as_real(results.to(samples.dtype))
        elif results.is_complex():
            raise ValueError(f"the SciPy operator has dtype {self.operator.dtype}, but returned complex values")
        return results.flatten(1).to(x)
