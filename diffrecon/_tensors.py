"""Small tensor helpers that every layer shares."""

import itertools
import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = Tensor | NDArray[Any]
Seed = int | torch.Generator | None

_SINGLE_PRECISION = {"mps"}


def as_tensor(name: str, value: Any) -> Tensor:
    """A float32, float64 or complex tensor. Integers and half precision become float32."""
    if isinstance(value, (int, float)) and torch.compiler.is_compiling():  # which cannot follow NumPy's checks
        value = torch.tensor(value, dtype=torch.float64, device="cpu")
    elif not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            advice = "; pass its .data" if isinstance(getattr(value, "data", None), Tensor) else ""
            raise TypeError(f"{name} must be a tensor or an array of numbers, got {type(value).__name__}{advice}")
        # Torch takes neither foreign byte orders, negative strides nor read-only memory.
        value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ("C", "W")))
    elif type(value) is not Tensor and type(value).__module__.startswith("monai."):
        value = value.as_subclass(Tensor)  # its metadata would follow every result, into kernels and checkpoints
    if value.dtype in (torch.float32, torch.float64) or value.is_complex():
        return value
    return value.to(torch.float32)


def held(name: str, value: Any) -> Tensor:
    """``as_tensor``, to be kept. Torch counts the edits to a tensor but not those to an array, which so is copied."""
    tensor = as_tensor(name, value)
    return tensor if isinstance(value, Tensor) else tensor.clone()


def last(count: int) -> tuple[int, ...]:
    """The last ``count`` axes: those of one sample."""
    return tuple(range(-count, 0))


def mirrors(ndim: int) -> list[tuple[int, ...]]:
    """For each mirror image of a sample, the axes that are reversed. The first is the sample itself."""
    return [chosen for count in range(ndim + 1) for chosen in itertools.combinations(last(ndim), count)]


def safe_divide(numerator: Tensor, denominator: Tensor, ndim: int = 0) -> Tensor:
    """The quotient, or zero where the denominator vanishes, with finite gradients.

    Args:
        numerator: Any tensor.
        denominator: A non-negative tensor.
        ndim: How many trailing axes make one sample. Values that are negligible beside their own sample's largest
            count as zero, so the result depends neither on the data's scale nor on the rest of the batch.

    Example:
        >>> dr.solvers.safe_divide(torch.tensor([1.0, 0.0]), torch.tensor([2.0, 0.0]))
        tensor([0.5000, 0.0000])
    """
    usable = significant(denominator, ndim)
    return numerator / torch.where(usable, denominator, torch.inf)


def significant(values: Tensor, ndim: int) -> Tensor:
    """Where non-negative values stand clear of zero, relative to their own sample."""
    return values.detach() > (negligible(values, ndim) if ndim else torch.finfo(values.dtype).tiny)


def negligible(values: Tensor, ndim: int) -> Tensor:
    """For each sample, the level up to which its values count as zero."""
    limits = torch.finfo(values.dtype)
    return (limits.eps**1.5 * values.detach().amax(last(ndim), keepdim=True)).clamp_min(limits.tiny)


def generator(seed: Seed, device: torch.device | str = "cpu") -> torch.Generator | None:
    """A private generator for an integer seed. ``None`` draws from torch's global one."""
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    return torch.Generator(device).manual_seed(int(seed))


def take_views(data: Tensor, views: slice | Tensor, ndim: int) -> Tensor:
    """Some views of data whose samples have ``ndim`` axes. Data that broadcast over the views stay as they are."""
    if data.ndim < ndim or data.shape[-ndim] == 1:
        return data
    return data[(..., views, *(slice(None),) * (ndim - 1))]


def match(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor on the device and in the precision of ``like``, real or complex as it was."""
    real = like.real.dtype
    dtype = torch.promote_types(real, torch.complex64) if tensor.is_complex() else real
    if tensor.device == like.device:
        return tensor.to(dtype)
    if tensor.ndim == 0 and tensor.device.type == "cpu":  # a number goes with the launch, and needs no upload
        return like.new_ones((), dtype=dtype) * tensor.to(dtype)
    # MPS cannot convert to float64 even on the way to the host, as a backward pass would.
    return tensor.to(dtype).to(like.device) if has_float64(tensor.device) else tensor.to(like.device).to(dtype)


def exact(like: Tensor) -> torch.autocast:
    """A context in which autocast leaves matrix products in their own precision."""
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)


def has_float64(device: torch.device) -> bool:
    return device.type not in _SINGLE_PRECISION


def nearest_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """The type itself, or its single precision on a device without float64."""
    singles = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return dtype if has_float64(device) else singles.get(dtype, dtype)


def exact_place(device: torch.device) -> torch.device:
    """Where to work in float64 for this device."""
    return device if has_float64(device) else torch.device("cpu")


def precise(tensor: Tensor) -> Tensor:
    """The tensor in double precision, on every device that has it."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64)) if has_float64(tensor.device) else tensor


def pseudo_inverse(matrix: Tensor, cutoff: float) -> Tensor:
    """In double precision, also for a device that has none."""
    return match(torch.linalg.pinv(precise(matrix.to(exact_place(matrix.device))), rtol=cutoff), matrix)


def square(tensor: Tensor) -> Tensor:
    """The squared magnitude, smooth at zero."""
    return tensor.real**2 + tensor.imag**2 if tensor.is_complex() else tensor * tensor


def root(tensor: Tensor) -> Tensor:
    """The square root, with a zero gradient at zero."""
    positive = tensor > torch.finfo(tensor.dtype).tiny
    return torch.where(positive, tensor, 1).sqrt() * positive


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """One number for each sample, shaped to broadcast against a tensor that begins with the same batch."""
    return values[..., *(None,) * (like.ndim - values.ndim)]


def smoothed(images: Tensor, ndim: int, deviation: float) -> Tensor:
    """Each pixel as the mean of those around it, under a Gaussian whose deviation counts in pixels."""
    for axis in range(-ndim, 0):
        places = torch.arange(images.shape[axis], device=images.device, dtype=images.real.dtype)
        weights = torch.exp(-(((places - places[:, None]) / deviation) ** 2) / 2)
        weights = weights * (weights > torch.finfo(torch.float32).eps)  # subnormal numbers are slow
        with exact(images):
            images = (images.movedim(axis, -1) @ (weights / weights.sum(0)).to(images)).movedim(-1, axis)
    return images


def scrambled(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Numbers from zero to one that pass for random, and are the same in every call and on every device."""
    bits = torch.arange(1, math.prod(shape) + 1, device=like.device)
    for _ in range(3):  # Mueller's integer hash
        bits = ((bits >> 16) ^ bits) * 0x45D9F3B & 0xFFFFFFFF
    return (bits / 2**32).to(like.real.dtype).view(shape)
