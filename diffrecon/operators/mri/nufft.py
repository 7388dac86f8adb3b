"""The Fourier transform of an image at any frequencies."""

import math
from functools import partial

import torch
from torch import Tensor

from diffrecon._kernels import backends
from diffrecon._kernels.reference.nufft import FINER, Window
from diffrecon._kernels.tables.fourier_samples import FourierSamples
from diffrecon._tensors import exact, match, safe_divide
from diffrecon.geometry import Grid, signed_steps
from diffrecon.operators.core.kernel_autograd import CompiledMap, Kernel

_DENSITY_WIDTH, _DENSITY_STEPS = 4, 30  # a window over two samples' distance, and steps that leave 2% in an image
_DENSITY_SHARPNESS = 7.5  # a sharper window is 9% off on a Cartesian lattice, and a softer one at the middle of spokes


def _kernel(samples: FourierSamples, backend: str, dtype: torch.dtype, device: torch.device) -> Kernel:
    return backends.module(backend if backends.has_finufft() else "torch", "nufft").Nufft(samples, dtype, device)


class Nufft:
    """``Σ x(p) exp(-2πi k·p)``, with ``p`` from index ``n // 2``, for ``k`` of shape ``(*shape, ndim)``."""

    def __init__(
        self, grid: Grid, shape: tuple[int, ...], backend: str = "auto", tolerance: float | None = None
    ) -> None:
        factory = partial(_kernel, FourierSamples(grid.shape, signed_steps(grid), tolerance))
        self.map = CompiledMap(factory, backend, (*grid.shape, 2), (*shape, 2))

    def __call__(self, values: Tensor, k: Tensor, adjoint: bool = False) -> Tensor:
        pairs = self.map(torch.view_as_real(values.resolve_conj()), adjoint, k.to(values.device).flatten(0, -2))
        return torch.view_as_complex(pairs.contiguous())


def phases(k: Tensor, place: tuple[float, ...]) -> Tensor:
    """``exp(-2πi k·place)``."""
    cycles = sum((column * length for column, length in zip(k.unbind(-1), place)), k.new_zeros(()))
    return torch.exp(-2j * math.pi * cycles)


def sample_areas(k: Tensor, grid: Grid, taken: Tensor | None = None) -> Tensor:
    """The part of k-space that each sample stands for, where one of a full Cartesian scan has 1.

    Pipe and Menon, Magn. Reson. Med. 41, 179 (1999). ``taken`` is ``(..., *k.shape[:-1])``, and zero for samples to
    leave out.
    """
    samples = FourierSamples(grid.shape, signed_steps(grid), None)
    window = Window([FINER * size for size in grid.shape], _DENSITY_WIDTH, _DENSITY_SHARPNESS)
    frequencies = samples.frequencies(k.flatten(0, -2), k.dtype)
    start = k.new_ones(k.shape[:-1]) if taken is None else match(taken, k)
    areas = start.reshape(-1, len(frequencies[0])).T
    with exact(k):
        taps = list(window.taps(frequencies, areas.shape[1]))
        for _ in range(_DENSITY_STEPS):
            areas = safe_divide(areas, window.gather(window.spread(areas, iter(taps)), iter(taps)))
    gain = window.spectrum(k.new_zeros(())) ** 2 / FINER  # of the window met twice, on an even spread of samples
    return areas.T.reshape(start.shape) * gain**grid.ndim
