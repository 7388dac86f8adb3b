"""The non-uniform Fourier transform by FINUFFT (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, C479)."""

import functools
from collections.abc import Callable
from typing import Any

import finufft
import numpy as np
import torch
from torch import Tensor

from diffrecon._kernels.cpu.threads import openmp_threads
from diffrecon._kernels.reference import nufft as reference
from diffrecon._kernels.tables.fourier_samples import FourierSamples, as_complex, as_pairs
from diffrecon._tensors import last

# FINUFFT's own choice of a finer grid varies with the batch, and so would the result. The small one is twice as fast.
_SLIGHTLY_FINER, _COARSE = 1.25, 1e-5
_KEPT_PLANS = 4  # each has the samples sorted; a loader's last batch and a solver's probes have sizes of their own


def _plan(samples: FourierSamples, places: Tensor, dtype: torch.dtype, batch: int, threads: int) -> Any:
    """One plan serves both ways, so that they are exact transposes."""
    if not places.isfinite().all():  # FINUFFT would end the process
        raise ValueError(
            "trajectory must be finite, got NaN or infinite values; if it is learned, lower the learning rate"
        )
    kind = "complex64" if dtype == torch.float32 else "complex128"
    tolerance = samples.tolerance_in(dtype)
    options = {"nthreads": threads, "upsampfac": _SLIGHTLY_FINER if tolerance >= _COARSE else reference.FINER}
    plan = finufft.Plan(2, samples.shape, batch, tolerance, -1, kind, showwarn=0, allow_tol_too_small=1, **options)
    plan.setpts(*(frequency.numpy() for frequency in samples.frequencies(places, dtype)))
    return plan


class Nufft(reference.Nufft):
    """It has the reference's gradients for the places."""

    def __init__(self, samples: FourierSamples, dtype: torch.dtype, device: torch.device) -> None:
        self.samples, self.dtype, self.axes = samples, dtype, last(len(samples.shape))
        self.latest: tuple[Tensor, Callable[[int, int], Any]] | None = None

    def _plan_for(self, places: Tensor, batch: int) -> Any:
        latest = self.latest
        if latest is None or not np.array_equal(latest[0].numpy(), places.numpy()):
            places = places.clone()
            plans = functools.lru_cache(_KEPT_PLANS)(functools.partial(_plan, self.samples, places, self.dtype))
            latest = self.latest = places, plans
        return latest[1](batch, openmp_threads())

    def forward(self, x: Tensor, places: Tensor) -> Tensor:
        images = as_complex(x).view(-1, *self.samples.shape)
        data = images.new_empty(len(x), len(places))
        self._plan_for(places, len(x)).execute(images.numpy(), data.numpy())
        return as_pairs(data)

    def adjoint(self, y: Tensor, places: Tensor) -> Tensor:
        data = as_complex(y)
        images = data.new_empty(len(y), *self.samples.shape)
        self._plan_for(places, len(y)).execute_adjoint(data.numpy(), images.numpy())
        return as_pairs(images)
