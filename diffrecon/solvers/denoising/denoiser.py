"""Showing images to a denoiser that takes a noise level: turned, in slices and in parts."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffrecon._tensors import last, mirrors
from diffrecon.priors import axes_and_dtype

_PIXELS_AT_ONCE = 1 << 20  # bounds the memory of the network's features
_CUBIC, _THICK = 1.5, 16  # a volume is cut along every axis if its voxels are this cubic, and this many


def has_cubic_voxels(A: Any) -> bool:
    grid = getattr(A, "grid", None)
    if grid is None or grid.ndim != 3 or tuple(grid.shape) != tuple(A.domain_shape):
        return False
    return max(grid.spacing) <= _CUBIC * min(grid.spacing) and min(grid.shape) >= _THICK


def turned(apply: Callable[[Tensor], Tensor], x: Tensor, turn: int, ndim: int, cubic: bool) -> Tensor:
    """Apply a function to one of the image's mirror images, and mirror the result back. Each ``turn`` takes another."""
    flips = mirrors(min(ndim, 2))
    flipped = flips[turn % len(flips)]
    order = list(last(ndim))
    if cubic:
        order = order[turn % 3 :] + order[: turn % 3]
    if ndim > 1 and (turn + turn // len(flips)) % 2:
        order[-2:] = order[:-3:-1]
    result = apply(x.movedim(tuple(order), last(ndim)).flip(flipped))
    return result.flip(flipped).movedim(last(ndim), tuple(order))


def denoised(network: Any, x: Tensor, sigma: Tensor, ndim: int, paired: bool) -> Tensor:
    """``sigma`` broadcasts against the images. Complex parts are two channels if ``paired``, else two samples."""
    axes, dtype = axes_and_dtype(network)
    axes = axes or ndim
    if axes > ndim:
        raise ValueError(f"the network convolves in {axes}D, got {ndim}D images; use a solver such as CGLS or OSEM")
    parts = [x.real, x.imag] if x.is_complex() else [x, torch.zeros_like(x)] if paired else [x]
    stack = torch.stack(parts, -axes - 1)
    images = stack.reshape(-1, 2 if paired else 1, *x.shape[-axes:]).to(dtype or stack.dtype)

    together = max(_PIXELS_AT_ONCE // images[0].numel(), 1)
    chunks = images.split(together)
    if sigma.numel() == 1:
        levels = [sigma.reshape(())] * len(chunks)
    else:
        each = sigma.unsqueeze(-axes - 1).expand(*x.shape[:-axes], 1 if paired else len(parts), *(1,) * axes)
        levels = list(each.reshape(-1, 1, *(1,) * axes).split(together))
    results = torch.cat([_call(network, chunk, level.to(chunk.dtype)) for chunk, level in zip(chunks, levels)])

    first, *second = results.to(stack.dtype).reshape(stack.shape).unbind(-axes - 1)
    return torch.complex(first, *second) if x.is_complex() else first


def _call(network: Any, images: Tensor, sigma: Tensor) -> Tensor:
    try:
        result = network(images, sigma)
    except (RuntimeError, TypeError) as error:
        error.add_note(
            f"diffrecon called network(x, sigma) with x of shape {tuple(images.shape)} and sigma of shape "
            f"{tuple(sigma.shape)}. Diffusion needs a denoiser that takes the noise level, such as NoiseUNet."
        )
        raise
    if not isinstance(result, Tensor) or result.shape != images.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"the network must return its input's shape {tuple(images.shape)}, got {got}")
    return result
