"""Any network as a prior.

A network sees ``(samples, 1, *image)``, scaled so that each image's mean magnitude is one. So it works in any units,
and its pull fades as the counts grow. A 2D network takes a volume slice by slice, and the real and imaginary parts of
a complex image go through one after the other.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from diffrecon._settings import Learned, Real
from diffrecon._tensors import Array, as_tensor, last
from diffrecon.priors._base import Prior

Network = Callable[[Tensor], Tensor] | nn.ModuleList


def level(x: Tensor, ndim: int) -> Tensor:
    """Each image's mean magnitude, or one if it is empty."""
    mean = x.abs().mean(last(ndim), keepdim=True)
    return torch.where(mean > torch.finfo(mean.dtype).tiny ** 0.4, mean, 1)


def check_network(network: Network) -> Network:
    network = nn.ModuleList(network) if isinstance(network, (list, tuple)) else network
    if not callable(network) or isinstance(network, type):
        raise TypeError(f"network must be an nn.Module or a list of one for each iteration, got {network!r}")
    return network


def _evaluate(network: Network, x: Tensor, iteration: int, ndim: int) -> tuple[Tensor, Tensor]:
    """The network's output, and the input that it was given."""
    if isinstance(network, nn.ModuleList):
        network = network[min(iteration, len(network) - 1)]
    dtype = x.real.dtype
    if isinstance(network, nn.Module):
        axes = next((len(m.kernel_size) for m in network.modules() if isinstance(m, nn.modules.conv._ConvNd)), ndim)
        if axes > ndim:
            raise ValueError(f"the network convolves in {axes}D, got {ndim}D images; build it with ndim={ndim}")
        ndim, dtype = axes, next((p.dtype for p in network.parameters()), dtype)
    flat = (torch.stack([x.real, x.imag]) if x.is_complex() else x).reshape(-1, 1, *x.shape[-ndim:])
    return network(flat.to(dtype)).to(x.real.dtype), flat


def image_from(network: Network, x: Tensor, iteration: int, ndim: int) -> Tensor:
    """The image that a network makes of ``x / level(x)``."""
    result, flat = _evaluate(network, x / level(x, ndim), iteration, ndim)
    if result.shape != flat.shape:
        raise ValueError(f"the network must return its input's shape {tuple(flat.shape)}, got {tuple(result.shape)}")
    return torch.complex(*result.reshape(2, *x.shape)) if x.is_complex() else result.reshape(x.shape)


def denoise(network: Network, x: Tensor, iteration: int, ndim: int) -> Tensor:
    return (
        image_from(network, x, iteration, ndim) * level(x, ndim) * (x != 0).flatten(-ndim).any(-1)[..., *(None,) * ndim]
    )


class _Networked(Prior):
    def __init__(self, network: Network, weight: Real = Learned(1.0)) -> None:  # noqa: B008  # Learned holds no state
        super().__init__(weight)
        self.network = check_network(network)


class Energy(_Networked):
    """``weight`` times the sum of a network's output, of any shape. Its activations should be smooth.

    Args:
        network: An ``nn.Module`` on ``(samples, 1, *image)``, or a list of one for each iteration. Its input is scaled
            to a mean magnitude of one.
        weight: The prior's strength. It is learned unless a number is given.

    Example:
        >>> dr.priors.Energy(torch.square, weight=2.0)(torch.tensor([[0.0, 6.0]]))
        tensor(8.)
    """

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        result, _ = _evaluate(self.network, x / level(x, ndim), iteration, ndim)
        return result.reshape(1 + x.is_complex(), *x.shape[:-ndim], -1).sum((0, -1))


class Gradient(_Networked):
    """A network that gives the prior's gradient directly, for the scaled image. Arguments as for ``Energy``.

    There is no energy, and no curvature: a solver takes its classical step length.

    Example:
        >>> dr.priors.Gradient(torch.square, weight=3.0).gradient(torch.tensor([[0.0, 6.0]]))
        tensor([[0., 4.]])
    """

    _has_energy = False

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        raise ValueError(f"a {type(self).__name__} prior has a gradient but no energy; use dr.priors.Energy for one")

    def gradient(self, x: Array, iteration: int = -1, ndim: int | None = None) -> Tensor:
        x = as_tensor("x", x)
        ndim = self._axes(x, ndim)
        return self.weight(iteration) / level(x, ndim) * self._pull(x, iteration, ndim)

    def _pull(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return image_from(self.network, x, iteration, ndim)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return torch.zeros_like(x.real)


class Denoiser(Gradient):
    """A pull toward the denoised image: the gradient is ``weight · (x - D(x)) / m²``, for the mean magnitude ``m``.

    In ``MAPEM`` this is FBSEM. The weight is the number of counts in a pixel at which the denoiser and the data have
    an equal say. Arguments as for ``Energy``.

    Example:
        >>> solver = dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet()), iterations=6, subsets=4)
    """

    def _pull(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return x / level(x, ndim) - image_from(self.network, x, iteration, ndim)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return 1 / level(x, ndim) ** 2
