"""The table behind the non-uniform Fourier transform."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

#: By default: a little above what rounding leaves of the phases on a grid of a few hundred pixels.
_TOLERANCES = {torch.float32: 1e-5, torch.float64: 1e-12}


@dataclass(frozen=True)
class FourierSamples:
    """``y[m] = Σ x[n] exp(-i ω[m]·n)``, where ``n`` counts pixels from index ``size // 2``.

    The kernels take one parameter: the samples' places ``(m, ndim)`` as ``(x, y[, z])``, in cycles for each unit of
    ``steps``. Images and data are complex, and come as pairs of real numbers.
    """

    shape: tuple[int, ...]
    steps: tuple[float, ...]  # from one pixel to the next along each axis of the array
    tolerance: float | None

    def tolerance_in(self, dtype: torch.dtype) -> float:
        return max(self.tolerance or _TOLERANCES[dtype], 10 * torch.finfo(dtype).eps)

    def frequencies(self, places: Tensor, dtype: torch.dtype) -> list[Tensor]:
        """``ω`` along each axis of the array."""
        columns = places.to(torch.promote_types(places.dtype, dtype)).unbind(1)[::-1]
        return [(column * (2 * math.pi * step)).to(dtype) for column, step in zip(columns, self.steps)]


def as_complex(pairs: Tensor) -> Tensor:
    """``(batch, 2 n)`` as ``(batch, n)``."""
    return torch.view_as_complex(pairs.unflatten(1, (-1, 2)).contiguous())


def as_pairs(values: Tensor) -> Tensor:
    return torch.view_as_real(values).flatten(1)
