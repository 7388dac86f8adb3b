"""Any network as a prior."""

import torch
from torch import Tensor

from diffrecon._settings import Learned, Real
from diffrecon._tensors import Array, as_tensor
from diffrecon.priors._base import Prior
from diffrecon.priors._guide import GivenGuide
from diffrecon.priors._network_user import Network, NetworkUser, set_network


class _Networked(NetworkUser, Prior):
    def __init__(
        self,
        network: Network,
        weight: Real = Learned(1.0),  # noqa: B008  # Learned holds no state
        sigma: Real | None = None,
        normalize: str | None = "mean",
        complex: str | None = "apart",
    ) -> None:
        super().__init__(weight)
        set_network(self, network, sigma, normalize, complex)

    def _unit(self, x: Tensor, ndim: int) -> Tensor:
        """The weight counts events, and the curvature is its quotient with this unit's square, which must be finite."""
        unit = super()._unit(x, ndim)
        return torch.where(unit > torch.finfo(unit.dtype).tiny ** 0.4, unit, 1)


class Energy(_Networked):
    """``weight`` times the sum of a network's output, of any shape. Its activations should be smooth.

    Args:
        network: An ``nn.Module`` on ``(samples, 1 + guides, *image)``, or a list of one for each iteration. A 2D one
            takes a volume slice by slice. It gets as many of the solver's guides as its attribute ``guides`` says, or
            else as its first convolution has room for.
        weight: The prior's strength. It is learned unless a number is given.
        sigma: A noise level in the scaled image's units. If given, the call is ``network(x, sigma)``.
        normalize: The image and each guide are divided by their own ``"mean"`` or ``"max"`` magnitude, so that the
            network serves any units. With None it sees the values as they are.
        complex: The real and imaginary parts go through one after the other (``"apart"``), or as two ``"channels"``.
            None chooses by the channels of the network's last convolution.

    Example:
        >>> dr.priors.Energy(torch.square, weight=2.0)(torch.tensor([[0.0, 6.0]]))
        tensor(8.)
    """

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        result, shape = self._network_output(x, iteration, ndim)
        passes = 2 if x.is_complex() and shape[1] == 1 else 1
        return result.reshape(passes, *x.shape[:-ndim], -1).sum((0, -1))


class Gradient(_Networked):
    """A network that gives the prior's gradient directly, for the scaled image. Arguments as for ``Energy``.

    There is no energy, and no curvature: a solver takes its classical step length.

    Example:
        >>> dr.priors.Gradient(torch.square, weight=3.0).gradient(torch.tensor([[0.0, 6.0]]))
        tensor([[0., 4.]])
    """

    has_energy = False

    def energy(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        raise ValueError(f"a {type(self).__name__} prior has a gradient but no energy; use dr.priors.Energy for one")

    def gradient(self, x: Array, iteration: int = -1, ndim: int | None = None, guide: GivenGuide = None) -> Tensor:
        x = as_tensor("x", x)
        prior, ndim = self._guided_by(guide, x, ndim), self._axes(x, ndim)
        return self.weight(iteration) / self._unit(x, ndim) * prior._pull(x, iteration, ndim)

    def _pull(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return self._scaled_image(x, iteration, ndim)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return torch.zeros_like(x.real)


class Denoiser(Gradient):
    """A pull toward the denoised image: the gradient is ``weight · (x - D(x)) / m²``, where ``m`` scales the image.

    In ``MAPEM`` this is FBSEM. With the mean as ``m``, the weight is the number of counts in a pixel at which the
    denoiser and the data have an equal say. Arguments as for ``Energy``.

    Example:
        >>> solver = dr.MAPEM(dr.priors.Denoiser(dr.learning.ConvNet()), iterations=6, subsets=4)
    """

    def _pull(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return x / self._unit(x, ndim) - self._scaled_image(x, iteration, ndim)

    def _curvature(self, x: Tensor, iteration: int, ndim: int) -> Tensor:
        return 1 / self._unit(x, ndim) ** 2
