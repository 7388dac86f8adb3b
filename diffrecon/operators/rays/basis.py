"""The basis functions of the image models, in pixel units."""

import math

import torch
from torch import Tensor

from diffrecon._tensors import exact

#: A Kaiser-Bessel blob of order 2. This taper puts its spectrum's first zero at the sampling frequency, so equal
#: coefficients give a flat image (Lewitt, J. Opt. Soc. Am. A 7, 1834, 1990).
BLOB_RADIUS, _TAPER = 2.0, 10.83


def _bessel(order: float, z: Tensor) -> Tensor:
    from scipy.special import iv

    return torch.from_numpy(iv(order, z.numpy()))


def _blob(squared: Tensor, order: float) -> Tensor:
    """The blob with unit integral at these squared distances (order 2), or a multiple of its line integrals (2.5)."""
    z = (1 - squared / BLOB_RADIUS**2).clamp_min(0).sqrt()
    volume = 2 * math.pi * BLOB_RADIUS**2 / _TAPER * _bessel(3, z.new_tensor([_TAPER]))
    return z**order * _bessel(order, _TAPER * z) / volume


def blob_integrals(count: int) -> Tensor:
    """The blob's line integrals at ``count`` even steps of the squared distance, up to its radius."""
    squared = torch.linspace(0, BLOB_RADIUS**2, count, dtype=torch.float64, device="cpu")
    return _blob(squared, 2.5) * BLOB_RADIUS * math.sqrt(2 * math.pi / _TAPER)


def _interpolation(model: str, size: int, factor: int) -> Tensor:
    """``(size * factor, size)``: each basis function along one axis, at the centres of the finer pixels."""
    node = torch.arange(size, dtype=torch.float64, device="cpu")
    position = (torch.arange(size * factor, dtype=torch.float64, device="cpu")[:, None] + 0.5) / factor - 0.5
    tent = (1 - (position - node).abs()).clamp_min(0)
    if model != "biquadratic":
        return tent if model == "bilinear" else (tent > 0.5).double()
    first = 2 * (position / 2).floor()
    u, k = position - first, node - first
    lagrange = (k == 0) * (u - 1) * (u - 2) / 2 + (k == 1) * u * (2 - u) + (k == 2) * u * (u - 1) / 2
    return torch.where((first >= 0) & (first + 2 < size), lagrange, tent)


def sample(model: str, x: Tensor, ndim: int, factor: int) -> Tensor:
    """The function with coefficients ``x``, on a grid ``factor`` times as fine."""
    if x.is_complex():
        return torch.complex(sample(model, x.real, ndim, factor), sample(model, x.imag, ndim, factor))
    with exact(x):
        if model == "blob":
            offset = (torch.arange(5 * factor, dtype=torch.float64, device="cpu") + 0.5) / factor - 2.5
            kernel = _blob(offset[:, None] ** 2 + offset**2, 2).to(x)[None, None]
            fine = torch.nn.functional.conv_transpose2d(
                x.reshape(-1, 1, *x.shape[-2:]), kernel, None, factor, 2 * factor
            )
            return fine.view(*x.shape[:-2], *fine.shape[-2:])
        for axis in range(-ndim, 0) if factor > 1 else ():
            x = (x.movedim(axis, -1) @ _interpolation(model, x.shape[axis], factor).to(x).T).movedim(-1, axis)
    return x
